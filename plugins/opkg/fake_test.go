package opkg

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"

	"sm-agent/plugins/internal/control"
)

// fakeOpkg answers as Yocto's opkg 0.6 does, for the commands that the plugin
// and the tests use. It keeps records only, and unpacks no files.
type fakeOpkg struct {
	root      string
	Lists     []*control.Package
	Installed map[string]*control.Package
}

func runFakeOpkg(args []string) int {
	if len(args) == 0 {
		fmt.Println("usage: opkg [options...] sub-command [arguments...]\n\t--no-install-recommends")
		return 1
	}
	if args[0] != "--offline-root" {
		fmt.Fprintln(os.Stderr, "the stand-in works only on another root")
		return 1
	}
	s := fakeOpkg{root: args[1], Installed: map[string]*control.Package{}}
	if err := s.run(args[2], args[3:]); err != nil {
		fmt.Fprintf(os.Stderr, "Collected errors:\n * %v.\n", err)
		return 255
	}
	return 0
}

func (s *fakeOpkg) run(command string, args []string) error {
	records := s.root + "/records.json"
	if content, err := os.ReadFile(records); err == nil {
		if err := json.Unmarshal(content, s); err != nil {
			return err
		}
	}
	if s.query(command) {
		return nil
	}
	lock, err := os.Create(s.root + lockPath)
	if err != nil {
		return fmt.Errorf("opkg_lock: Could not create lock file %w.\n * opkg_cmd_exec: Command failed to capture privilege lock", err)
	}
	defer lock.Close()
	if err := syscall.FcntlFlock(lock.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_WRLCK}); err != nil {
		return fmt.Errorf("opkg_lock: Could not lock %s: %w.\n * opkg_cmd_exec: Command failed to capture privilege lock", lock.Name(), err)
	}
	err = s.change(command, args)
	content, jsonErr := json.Marshal(s)
	return errors.Join(err, jsonErr, os.WriteFile(records, content, 0o644))
}

func (s *fakeOpkg) query(command string) bool {
	packages := slices.Collect(maps.Values(s.Installed))
	switch command {
	case "list-installed":
		for _, p := range packages {
			fmt.Printf("%s - %s\n", p.Name, p.Version)
		}
		return true
	case "info":
		for _, p := range s.Lists {
			if old := s.Installed[p.Name]; old == nil || old.Version != p.Version {
				p.Want, p.Flags, p.State = "unknown", "ok", "not-installed"
				packages = append(packages, p)
			}
		}
	case "status":
	default:
		return false
	}
	for _, p := range packages {
		fmt.Printf("Package: %s\nVersion: %s\nDepends: %s\nRecommends: %s\nProvides: %s\nReplaces: %s\nStatus: %s %s %s\n",
			p.Name, p.Version, strings.TrimPrefix(string(p.Depends), ","), p.Recommends, p.Provides, p.Replaces, p.Want, p.Flags, p.State)
		if p.Essential {
			fmt.Println("Essential: yes")
		}
		fmt.Print("Architecture: all\n\n")
	}
	return true
}

func (s *fakeOpkg) change(command string, args []string) error {
	switch command {
	case "update":
		index, err := os.ReadFile(s.root + "/../feed/Packages")
		if err != nil {
			return fmt.Errorf("opkg_download_file: %w", err)
		}
		var parser control.Parser
		for line := range strings.SplitSeq(string(index), "\n") {
			err = errors.Join(err, parser.Line([]byte(line)))
		}
		s.Lists = parser.Packages
		return err
	case "flag":
		s.Installed[args[1]].Flags = args[0]
	case "configure":
		for _, p := range s.Installed {
			p.State = "installed"
		}
	case "install":
		for _, arg := range args {
			if arg == "--force-downgrade" || arg == "--no-install-recommends" {
				continue
			}
			if err := s.install(arg, "user", slices.Contains(args, "--force-downgrade")); err != nil {
				return err
			}
		}
	case "remove":
		return s.remove(args[0])
	default:
		return fmt.Errorf("unknown sub-command %s", command)
	}
	return nil
}

// install takes a file, or else the last match in the feed as the newest.
func (s *fakeOpkg) install(arg, flags string, downgrade bool) error {
	pkg, _ := readIPK(arg) // nil unless arg is a file
	pattern, version, _ := strings.Cut(arg, "=")
	for _, p := range s.Lists {
		if match, _ := path.Match(pattern, p.Name); match && (version == "" || version == p.Version) {
			pkg = p
		}
	}
	if pkg == nil {
		return fmt.Errorf("opkg_prepare_url_for_install: Couldn't find anything to satisfy '%s'", arg)
	}
	switch old := s.Installed[pkg.Name]; {
	case old == nil:
	case old.Version == pkg.Version && path.IsAbs(arg):
		return fmt.Errorf("refusing to load file '%s' as it matches the installed version", arg)
	case old.Version > pkg.Version && !downgrade:
		return nil
	}
	for _, name := range pkg.Depends.Names() {
		if !slices.ContainsFunc(slices.Collect(maps.Values(s.Installed)), control.Relations(name).Mentions) {
			if err := s.install(name, "ok", false); err != nil {
				return err
			}
		}
	}
	maps.DeleteFunc(s.Installed, func(_ string, p *control.Package) bool { return pkg.Replaces.Mentions(p) })
	pkg.Want, pkg.Flags, pkg.State = "install", flags, "unpacked"
	s.Installed[pkg.Name] = pkg
	return nil
}

func (s *fakeOpkg) remove(pattern string) error {
	for name, pkg := range s.Installed {
		if match, _ := path.Match(pattern, name); !match {
			continue
		}
		for _, other := range s.Installed {
			if other.Depends.Mentions(pkg) {
				return fmt.Errorf("print_dependents_warning: Package %s is depended upon by packages: %s", name, other.Name)
			}
		}
		delete(s.Installed, name)
	}
	return nil
}
