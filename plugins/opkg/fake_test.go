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
// and the tests use. It keeps records, scripts and a cache, and unpacks no other files.
type fakeOpkg struct {
	root string
	// options are those of the command line. A flag has the value "".
	options map[string]string
	Lists   []*control.Package
	// Files has the path in a feed of each "name version".
	Files     map[string]string
	Installed map[string]*control.Package
}

func runFakeOpkg(args []string) int {
	if len(args) == 0 {
		fmt.Println("usage: opkg [options...] sub-command [arguments...]\n\t--no-install-recommends\n\t--cache-dir <path>")
		return 1
	}
	if args[0] != "--offline-root" {
		fmt.Fprintln(os.Stderr, "the stand-in works only on another root")
		return 1
	}
	s := fakeOpkg{root: args[1], Installed: map[string]*control.Package{}, options: map[string]string{"--cache-dir": "/var/cache/opkg"}}
	var words []string
	for i := 2; i < len(args); i++ {
		switch arg := args[i]; arg {
		case "--cache-dir":
			i++
			s.options[arg] = args[i]
		case "--force-depends", "--force-downgrade", "--force-reinstall", "--no-install-recommends", "--download-only":
			s.options[arg] = ""
		default:
			words = append(words, arg)
		}
	}
	if err := s.run(words[0], words[1:]); err != nil {
		fmt.Fprintf(os.Stderr, "Collected errors:\n * %v.\n", err)
		return 255
	}
	return 0
}

func (s *fakeOpkg) has(option string) bool {
	_, given := s.options[option]
	return given
}

func (s *fakeOpkg) run(command string, args []string) error {
	records := s.root + "/records.json"
	if content, err := os.ReadFile(records); err == nil {
		if err := json.Unmarshal(content, s); err != nil {
			return err
		}
	}
	if command == "info" && len(args) == 1 {
		pkg, err := readAnyFile(args[0])
		if err != nil {
			return err
		}
		s.Installed, s.Lists = nil, []*control.Package{pkg}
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
	return errors.Join(err, jsonErr, os.WriteFile(records, content, 0o644), s.writeStatus())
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
		fmt.Printf("Package: %s\nVersion: %s\nDepends: %s\nRecommends: %s\nProvides: %s\nReplaces: %s\nConflicts: %s\nStatus: %s %s %s\n",
			p.Name, p.Version, strings.TrimPrefix(string(p.Depends), ","), p.Recommends, p.Provides, p.Replaces, p.Conflicts, p.Want, p.Flags, p.State)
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
		return s.update()
	case "flag":
		s.Installed[args[1]].Flags = args[0]
	case "configure":
		return s.configure()
	case "install":
		var err error
		for _, arg := range args {
			err = errors.Join(err, s.install(arg, "user", s.has("--force-downgrade")))
		}
		return errors.Join(err, s.configure())
	case "remove":
		return s.remove(args[0])
	default:
		return fmt.Errorf("unknown sub-command %s", command)
	}
	return nil
}

// install takes a file, or else the newest match in the feeds. Like opkg's own solver, it lets a file break a
// dependent, and removes a package that came as a dependency once an upgrade no longer needs it.
func (s *fakeOpkg) install(arg, flags string, downgrade bool) (err error) {
	pattern, version, _ := strings.Cut(arg, "=")
	file, pkg := arg, newest(s.Lists, func(p *control.Package) bool {
		match, _ := path.Match(pattern, p.Name)
		return match && (version == "" || control.SameVersion(version, p.Version))
	})
	switch {
	case path.IsAbs(arg):
		if pkg, err = readIPK(arg); err != nil {
			pkg, err = readAnyFile(arg)
		}
	case pkg == nil:
		err = fmt.Errorf("opkg_prepare_url_for_install: Couldn't find anything to satisfy '%s'", arg)
	default:
		file, err = s.download(pkg)
	}
	if err != nil {
		return err
	}
	old := s.Installed[pkg.Name]
	switch {
	case old == nil, s.has("--force-reinstall"):
	case old.Version == pkg.Version && path.IsAbs(arg):
		return fmt.Errorf("refusing to load file '%s' as it matches the installed version", arg)
	case old.Version == pkg.Version, control.CompareVersions(old.Version, pkg.Version) > 0 && !downgrade:
		return nil
	}
	for _, p := range s.Installed {
		if s.has("--force-depends") {
			break
		} else if old != nil && flags == "user" && !path.IsAbs(arg) && p.Depends.Covers(old) && !p.Depends.Covers(pkg) {
			return fmt.Errorf("opkg_solver_install: Cannot install package %s, as it would break existing dependencies", arg)
		} else if pkg.Conflicts.Covers(p) && !pkg.Replaces.Covers(p) {
			return fmt.Errorf("check_conflicts_for: The following packages conflict with %s: %s", pkg.Name, p.Name)
		}
	}
	for _, alternatives := range pkg.Depends.Groups() {
		if item := alternatives[0]; meeting(alternatives, s.Installed) == nil {
			if item.Operator == "=" {
				item.Name += "=" + item.Version
			}
			if err := s.install(item.Name, "ok", false); err != nil {
				return err
			}
		}
	}
	if s.has("--download-only") {
		return nil
	} else if err := s.script(pkg.Name, "prerm"); err != nil {
		return err
	}
	pkg.Want, pkg.Flags, pkg.State, pkg.Auto = "install", flags, "unpacked", flags == "ok" && old == nil || old != nil && old.Auto
	s.Installed[pkg.Name] = pkg
	maps.DeleteFunc(s.Installed, func(_ string, p *control.Package) bool {
		needs := func(other *control.Package) bool { return other.Depends.Mentions(p) }
		return pkg.Replaces.Covers(p) && pkg.Conflicts.Covers(p) ||
			p.Auto && old != nil && needs(old) && !slices.ContainsFunc(slices.Collect(maps.Values(s.Installed)), needs)
	})
	return s.setScripts(pkg.Name, file)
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
		if err := s.script(name, "prerm"); err != nil {
			return err
		}
		delete(s.Installed, name)
		return errors.Join(s.script(name, "postrm"), s.setScripts(name, ""))
	}
	return nil
}
