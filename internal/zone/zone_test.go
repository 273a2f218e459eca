package zone

import (
	"strings"
	"testing"
	"time"
	_ "time/tzdata"
)

func TestLoad(t *testing.T) {
	winter, summer := time.Date(2027, 1, 1, 12, 0, 0, 0, time.UTC), time.Date(2027, 7, 1, 12, 0, 0, 0, time.UTC)
	for name, want := range map[string]string{
		"": "12:00 12:00", "utc": "12:00 12:00", "-03:30": "08:30 08:30",
		"Europe/Berlin": "13:00 14:00", "CET-1CEST,M3.5.0,M10.5.0/3": "13:00 14:00",
	} {
		l, err := Load(name)
		if err != nil {
			t.Errorf("%q: %v", name, err)
		} else if got := winter.In(l).Format("15:04 ") + summer.In(l).Format("15:04"); got != want {
			t.Errorf("%q: got %s, want %s", name, got, want)
		}
	}
	for _, name := range []string{"UTC+2", "Mars/Olympus", "../etc/passwd", "/etc/localtime", "CET-1CEST,M13.5.0,M10.5.0", "a,b\n"} {
		if _, err := Load(name); err == nil || !strings.Contains(err.Error(), "not known") {
			t.Errorf("%q: got %v", name, err)
		}
	}
}
