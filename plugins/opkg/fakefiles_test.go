package opkg

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"sm-agent/internal/debtest"
	"sm-agent/plugins/internal/control"
)

const fakeInfo = "/var/lib/opkg/info/"

// settings returns the lines of the stand-in's configuration that start with prefix, without it.
func (s *fakeOpkg) settings(prefix string) (values []string) {
	files, _ := filepath.Glob(s.root + "/etc/opkg/*.conf") // the pattern is valid
	for _, file := range files {
		content, _ := os.ReadFile(file) // it has just been listed
		for line := range strings.Lines(string(content)) {
			if value, found := strings.CutPrefix(line, prefix); found {
				values = append(values, strings.TrimSpace(value))
			}
		}
	}
	return values
}

func (s *fakeOpkg) update() error {
	var parser control.Parser
	files := map[string]string{}
	for _, source := range s.settings("src ") {
		_, dir, _ := strings.Cut(source, "file://")
		index, err := os.ReadFile(dir + "/Packages")
		if err != nil {
			return fmt.Errorf("opkg_download_file: %w", err)
		}
		for line := range strings.SplitSeq(string(index), "\n") {
			_ = parser.Line([]byte(line)) // it does not fail
			if name, found := strings.CutPrefix(line, "Filename: "); found {
				pkg := parser.Packages[len(parser.Packages)-1]
				files[pkg.Name+" "+pkg.Version] = dir + "/" + name
			}
		}
	}
	s.Lists, s.Files = parser.Packages, files
	return nil
}

// download keeps each package in the cache for ever, as Yocto's opkg does.
func (s *fakeOpkg) download(pkg *control.Package) (string, error) {
	source := s.Files[pkg.Name+" "+pkg.Version]
	cached := s.options["--cache-dir"] + "/" + filepath.Base(source)
	if _, err := os.Stat(s.root + cached); err == nil {
		return s.root + cached, nil
	}
	content, err := os.ReadFile(source)
	if err != nil {
		return "", fmt.Errorf("opkg_download_file: %w", err)
	}
	return s.root + cached, debtest.WriteFiles(s.root, table{cached: string(content)})
}

func (s *fakeOpkg) writeStatus() error {
	var status strings.Builder
	for _, p := range s.Installed {
		if status.WriteString("\nPackage: " + p.Name + "\n"); p.Auto {
			status.WriteString("Auto-Installed: yes\n")
		}
	}
	return debtest.WriteFiles(s.root, table{"var/lib/opkg/status": status.String()})
}

// readAnyFile reads a package of any compression.
func readAnyFile(file string) (*control.Package, error) {
	out, err := exec.Command("dpkg-deb", "--field", file).Output()
	var parser control.Parser
	for line := range strings.SplitSeq(string(out), "\n") {
		_ = parser.Line([]byte(line)) // it does not fail
	}
	if err != nil {
		return nil, fmt.Errorf("pkg_init_from_file: Malformed package file %s", file)
	}
	return parser.Packages[0], nil
}

func (s *fakeOpkg) runsScripts() bool { return s.settings("option force_postinstall") != nil }

// setScripts replaces all of a package's files in the database with the scripts in file, if that is given.
func (s *fakeOpkg) setScripts(pkg, file string) error {
	if !s.runsScripts() {
		return nil
	}
	return exec.Command("sh", "-ec", `mkdir -p "$0"; cd "$0"; rm -f "$1".*; [ "$2" ] || exit 0
		ar p "$2" control.tar.gz | tar -xz --transform "s|^\./\(.\)|$1.\1|"`, s.root+fakeInfo, pkg, file).Run()
}

func (s *fakeOpkg) script(pkg, name string) error {
	cmd := exec.Command(s.root + fakeInfo + pkg + "." + name)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), "PKG_ROOT="+s.root), os.Stdout, os.Stderr
	if exit, failed := errors.AsType[*exec.ExitError](cmd.Run()); failed {
		return fmt.Errorf("pkg_run_script: package %q %s script returned status %d", pkg, name, exit.ExitCode())
	}
	return nil
}

// configure runs the postinst of every package that is unpacked, whichever the command has named.
func (s *fakeOpkg) configure() (err error) {
	for _, p := range s.Installed {
		if p.State == "unpacked" && s.runsScripts() {
			failure := s.script(p.Name, "postinst")
			if err = errors.Join(err, failure); failure == nil {
				p.State = "installed"
			}
		}
	}
	return err
}
