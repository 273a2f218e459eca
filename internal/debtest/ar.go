package debtest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
)

// WriteWithAr builds the package as a vendor's script would: with tar, ar and
// a compressor, which is gzip, xz, zstd or none. It leaves out the scripts.
func (p Package) WriteWithAr(file, compressor string) error {
	dir, err := os.MkdirTemp("", "debtest-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir) //nolint:errcheck // it only takes space
	err = errors.Join(WriteFiles(dir, map[string]string{"c/control": p.Control(), "debian-binary": "2.0\n"}),
		os.Mkdir(dir+"/d", 0o755), WriteFiles(dir+"/d", p.Files))
	if err != nil {
		return err
	}
	suffix := map[string]string{"gzip": ".gz", "xz": ".xz", "zstd": ".zst"}[compressor]
	cmd := exec.Command("sh", "-ec", `tar -C c -c control | ${1:-cat} >control.tar$2; tar -C d -c . | ${1:-cat} >data.tar$2
		ar rc "$0" debian-binary control.tar$2 data.tar$2`, file, compressor, suffix)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build %s: %w: %s", p.Name, err, out)
	}
	return nil
}
