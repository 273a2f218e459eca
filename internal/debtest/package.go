// Package debtest makes small Debian packages, a local repository of them and
// a throwaway root to install them in, for tests and the demo. It needs no privilege.
package debtest

import (
	"archive/tar"
	"bytes"
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
)

// Package describes a package. Only Name and Version are required.
type Package struct {
	Name    string
	Version string
	// Architecture is "all" if empty.
	Architecture string
	Depends      string
	Essential    bool
	// Fields holds any other control fields, such as Provides or Conflicts.
	Fields map[string]string
	// Files maps a path below the root to its content. Those in etc/ are
	// conffiles, and those in usr/bin/ or that start with "#!" are executable.
	Files map[string]string
	// Scripts maps preinst, postinst, prerm or postrm to shell commands. They
	// run without a chroot, so each path must start with "$DPKG_ROOT".
	Scripts map[string]string
}

// Control returns the package's control stanza.
func (p Package) Control() string {
	fields := map[string]string{
		"Version":      p.Version,
		"Architecture": cmp.Or(p.Architecture, "all"),
		"Depends":      p.Depends,
		"Maintainer":   "Nobody <nobody@example.invalid>",
		"Description":  "a package to test with",
	}
	if p.Essential {
		fields["Essential"] = "yes"
	}
	maps.Copy(fields, p.Fields)
	stanza := "Package: " + p.Name + "\n"
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if fields[name] != "" {
			stanza += name + ": " + fields[name] + "\n"
		}
	}
	return stanza
}

// Deb returns the package as a .deb, which is also a valid .ipk.
func (p Package) Deb() ([]byte, error) {
	meta := map[string]string{"control": p.Control()}
	for name, commands := range p.Scripts {
		meta[name] = "#!/bin/sh\nset -e\n" + commands + "\n"
	}
	files := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(p.Files)) {
		relative := strings.TrimPrefix(name, "/")
		files[relative] = p.Files[name]
		if strings.HasPrefix(relative, "etc/") {
			meta["conffiles"] += "/" + relative + "\n"
		}
	}
	control, controlErr := TarGz(meta)
	data, dataErr := TarGz(files)
	if err := errors.Join(controlErr, dataErr); err != nil {
		return nil, fmt.Errorf("build %s: %w", p.Name, err)
	}
	deb := appendMember([]byte("!<arch>\n"), "debian-binary", []byte("2.0\n"))
	deb = appendMember(deb, "control.tar.gz", control)
	return appendMember(deb, "data.tar.gz", data), nil
}

// Write saves the package as a .deb under any name.
func (p Package) Write(file string) error {
	deb, err := p.Deb()
	if err != nil {
		return err
	}
	return os.WriteFile(file, deb, 0o644)
}

// appendMember adds a file to an ar archive.
func appendMember(archive []byte, name string, content []byte) []byte {
	archive = fmt.Appendf(archive, "%-16s%-12d%-6d%-6d%-8s%-10d`\n%s", name, 0, 0, 0, "100644", len(content), content)
	if len(content)%2 != 0 {
		archive = append(archive, '\n')
	}
	return archive
}

// TarGz archives files, given by relative path, with the directories above them.
func TarGz(files map[string]string) ([]byte, error) {
	entries := map[string]string{"./": ""}
	for name, content := range files {
		entries["./"+name] = content
		for dir := path.Dir(name); dir != "." && dir != "/"; dir = path.Dir(dir) {
			entries["./"+dir+"/"] = ""
		}
	}
	var out bytes.Buffer
	zipped := gzip.NewWriter(&out)
	archive := tar.NewWriter(zipped)
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		content := entries[name]
		header := tar.Header{Name: name, Mode: 0o644, Size: int64(len(content)), Format: tar.FormatGNU}
		if strings.HasSuffix(name, "/") || strings.Contains(name, "usr/bin/") || strings.HasPrefix(content, "#!") {
			header.Mode = 0o755
		}
		if err := archive.WriteHeader(&header); err != nil {
			return nil, err
		}
		if _, err := archive.Write([]byte(content)); err != nil {
			return nil, err
		}
	}
	err := errors.Join(archive.Close(), zipped.Close())
	return out.Bytes(), err
}
