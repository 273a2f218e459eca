package disk

import (
	"errors"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"
)

func TestFree(t *testing.T) {
	dir := t.TempDir()
	if n, err := Free(dir); err != nil || n <= 0 {
		t.Errorf("Free = %d, %v", n, err)
	}
	missing := filepath.Join(dir, "missing")
	if _, err := Free(missing); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), missing) {
		t.Errorf("Free of a missing path: %v", err)
	}
}

func TestInRAM(t *testing.T) {
	for path, want := range map[string]bool{"/dev/shm": true, "/proc": false, filepath.Join(t.TempDir(), "missing"): false} {
		if got := InRAM(path); got != want {
			t.Errorf("InRAM(%s) = %v", path, got)
		}
	}
}

func TestUpperDir(t *testing.T) {
	const mounts = `overlay /var/lib overlay rw,upperdir=/hidden 0 0
overlay / overlay rw,lowerdir=/ro,upperdir=/rw/root,workdir=/rw/work 0 0
cut short

overlay /var/lib overlay rw,lowerdir=/ro,upperdir=/run/lib 0 0
/dev/mmcblk0p3 /var/lib/data ext4 rw 0 0
overlay /my\040apps overlay rw,upperdir=/run/a\040b\054c\134040,workdir=/w 0 0
`
	for path, want := range map[string]string{
		"/":                 "/rw/root",
		"/var/library":      "/rw/root",
		"/var/lib":          "/run/lib",
		"/var/lib/sm-agent": "/run/lib",
		"/var/lib/data/x":   "",
		"/my apps/x":        `/run/a b,c\040`,
	} {
		if got := upperDir(mounts, path); got != want {
			t.Errorf("upperDir(%q) = %q, want %q", path, got, want)
		}
	}
}
