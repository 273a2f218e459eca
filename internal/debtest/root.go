package debtest

import (
	"crypto/sha256"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
)

// WriteRepository makes dir a flat apt repository of just these packages.
func WriteRepository(dir string, packages ...Package) error {
	var index []byte
	files := map[string]string{}
	for i, p := range packages {
		deb, err := p.Deb()
		if err != nil {
			return err
		}
		name := fmt.Sprintf("%d.deb", i)
		files[name] = string(deb)
		index = fmt.Appendf(index, "%sFilename: ./%s\nSize: %d\nSHA256: %x\n\n", p.Control(), name, len(deb), sha256.Sum256(deb))
	}
	files["Packages"] = string(index)
	return WriteFiles(dir, files)
}

// writeRoot makes root a system with no packages, which installs from the
// repository in the given directory. Maintainer scripts run without a chroot.
func writeRoot(root, repository string) error {
	repository, err := filepath.Abs(repository)
	if err != nil {
		return err
	}
	source := url.URL{Scheme: "file", Path: repository}
	return WriteFiles(root, map[string]string{
		"etc/apt/sources.list":    "deb [trusted=yes] " + source.String() + " ./\n",
		"etc/sm-agent/chrootless": "",
		"var/lib/dpkg/status":     "",
	})
}

// NewRoot writes dir/repository with the packages and dir/root that installs
// from it, and returns the path of the root.
func NewRoot(dir string, packages ...Package) (string, error) {
	root, repository := filepath.Join(dir, "root"), filepath.Join(dir, "repository")
	if err := WriteRepository(repository, packages...); err != nil {
		return "", err
	}
	return root, writeRoot(root, repository)
}

// WriteFiles writes files, given by their path below dir, and makes the
// directories that they need.
func WriteFiles(dir string, files map[string]string) error {
	for name, content := range files {
		file := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(file, []byte(content), 0o644); err != nil {
			return err
		}
	}
	return nil
}
