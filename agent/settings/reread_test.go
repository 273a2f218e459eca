package settings

import (
	"os"
	"testing"
)

func TestRereadTakesAChangedFileButNotAnEmptyOne(t *testing.T) {
	s, err := loadFile(t, "log-level = info\ndownload-proxy = http://old:1\n", Sources{})
	if err != nil {
		t.Fatal(err)
	}
	for content, want := range map[string]string{
		"download-proxy = http://new:1": "http://new:1", "log-level = info": "", "": "not taken", "download-pro": "not taken",
	} {
		if err := os.WriteFile(s.Config, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		got := "not taken"
		if now := s.Reread(); now != nil {
			got = now.Download.Proxy
		}
		if got != want {
			t.Errorf("%q gives %q, want %q", content, got, want)
		}
	}
}
