package settings

import (
	"fmt"
	"strings"
	"testing"
)

func TestALinkIsTurnedOffWithoutItsSecretButNotMoved(t *testing.T) {
	for _, c := range []struct{ file, key, off, other string }{
		{"broker-username = u\nbroker-password = p", "broker", "none", "tcp://other:1883"},
		{"c8y = tls://tenant\nc8y-username = t/u\nc8y-password = p", "c8y", "off", "tls://other"},
		{"fleet-url = https://fleet/acme\nfleet-token = t", "fleet-url", "OFF", "https://other/acme"},
	} {
		s, err := loadFile(t, "state-dir = "+t.TempDir()+"\n"+c.file, Sources{})
		if err == nil {
			s, err = s.With(Change{c.key: &c.off})
		}
		if err != nil {
			t.Fatalf("%s: %v", c.key, err)
		}
		if _, err := s.With(Change{c.key: &c.other}); !strings.Contains(fmt.Sprint(err), "give it again") {
			t.Errorf("%s, once off, is moved: %v", c.key, err)
		}
	}
}
