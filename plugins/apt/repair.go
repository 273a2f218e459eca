package apt

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"

	"sm-agent/plugins/internal/control"
	"sm-agent/proto"
)

// brokenPackages are those that an interrupted dpkg run has left unfinished.
type brokenPackages struct {
	// The packages in halfRemoved were being removed, those in halfInstalled were being
	// unpacked, and the rest wait to be configured.
	halfRemoved, halfInstalled, unconfigured []string
	installed                                map[string]*control.Package
}

func (broken brokenPackages) none() bool {
	return len(broken.halfRemoved)+len(broken.halfInstalled)+len(broken.unconfigured) == 0
}

// needsReinstall reports whether a package must be unpacked again.
func needsReinstall(pkg *control.Package) bool {
	return pkg != nil && (pkg.State == "half-installed" || pkg.Flags == "reinstreq")
}

// halfRemoved reports whether the removal of a package has begun, and has not got to the end.
func halfRemoved(pkg *control.Package) bool {
	return unfinished(pkg) && (pkg.Want == "deinstall" || pkg.Want == "purge")
}

func (s *system) findBroken(ctx context.Context) (brokenPackages, error) {
	installed, err := s.installed(ctx)
	broken := brokenPackages{installed: installed}
	for _, name := range slices.Sorted(maps.Keys(installed)) {
		switch pkg := installed[name]; {
		case pkg.State == "installed" && pkg.Flags == "ok":
		case halfRemoved(pkg):
			broken.halfRemoved = append(broken.halfRemoved, name)
		case needsReinstall(pkg):
			broken.halfInstalled = append(broken.halfInstalled, name)
		default:
			broken.unconfigured = append(broken.unconfigured, name)
		}
	}
	return broken, err
}

// repair finishes an interrupted dpkg run. It changes nothing on a healthy system. The steps that run a
// package's install scripts end with limited, and are left out if the operation is about to replace that package.
func (s *system) repair(ctx, limited context.Context) error {
	journal, _ := os.ReadDir(s.root + adminDir + "/updates") // none if it is missing
	broken, err := s.findBroken(ctx)
	if err != nil || len(journal) == 0 && broken.none() {
		return err
	}
	halfConfigured := func(name string) bool {
		return s.named[name] != "" && broken.installed[name].State == "half-configured"
	}
	leaveToChange := slices.ContainsFunc(broken.unconfigured, halfConfigured)
	if leaveToChange {
		_ = s.dpkg(ctx, "--set-selections") // with no input, this only empties the journal, as apt demands
	} else {
		_ = s.dpkg(limited, "--configure", "-a") // findBroken shows what it could not do
	}
	if broken, err = s.findBroken(ctx); err != nil || broken.none() {
		return err
	}
	broken.halfInstalled = slices.DeleteFunc(broken.halfInstalled, func(name string) bool {
		if s.named[name] == proto.Remove {
			broken.halfRemoved = append(broken.halfRemoved, name)
		}
		leaveToChange = leaveToChange || s.named[name] == proto.Install
		return s.named[name] == proto.Remove
	})
	err = s.removeBroken(limited, broken.halfRemoved, broken.installed)
	if leaveToChange {
		return err
	}
	return errors.Join(err, s.reinstall(ctx, limited, broken))
}

// reinstall unpacks the half-installed packages again, and fetches missing dependencies. apt does
// nothing at all while such a package has no archive or its preinst hangs, so that package is removed.
// Only fresh lists can show that there is no archive.
func (s *system) reinstall(ctx, limited context.Context, broken brokenPackages) error {
	if len(broken.halfInstalled) > 0 && s.lists.Sources != s.sources() {
		s.update(limited)
	}
	s.useCache(ctx)
	for {
		args := append(installCommand(), "--fix-broken", "--no-remove", "--reinstall")
		for _, name := range broken.halfInstalled {
			args = append(args, s.sameVersion(ctx, name, broken.installed[name]))
		}
		err := s.aptGet(limited, args...)
		if err == nil {
			s.dropArchives(broken.halfInstalled)
		}
		if lostArchive(err) != "" && s.lists.Err != nil {
			return s.lists.Explain(err)
		}
		i := slices.Index(broken.halfInstalled, cmp.Or(lostArchive(err), s.hungUnpacking))
		if i < 0 {
			return err
		}
		if err := s.removeBroken(ctx, broken.halfInstalled[i:i+1], broken.installed); err != nil {
			return err
		}
		s.dropArchives(broken.halfInstalled[i : i+1])
		broken.halfInstalled = slices.Delete(broken.halfInstalled, i, i+1)
	}
}

// sameVersion names a package for apt, with the version that dpkg has recorded if a repository has that. A repair is not an upgrade.
func (s *system) sameVersion(ctx context.Context, name string, pkg *control.Package) string {
	available, _ := s.show(ctx, s.qualified(name)) // apt-get reports the error
	for _, other := range available {
		if other.Size != "" && control.SameVersion(other.Version, pkg.Version) {
			return s.qualified(name) + "=" + other.Version
		}
	}
	return s.qualified(name)
}

// lostArchive returns the package that apt says it cannot reinstall, or "".
func lostArchive(err error) string {
	if err == nil {
		return ""
	}
	before, _, found := strings.Cut(err.Error(), " needs to be reinstalled, but I can't find an archive")
	if !found {
		return ""
	}
	return before[strings.LastIndexByte(before, ' ')+1:]
}

// removeBroken removes broken packages. dpkg refuses one that another depends on.
func (s *system) removeBroken(ctx context.Context, names []string, installed map[string]*control.Package) error {
	if len(names) == 0 {
		return nil
	}
	if err := s.checkVital(ctx, plan{removes: names}, nil, installed); err != nil {
		return err
	}
	args := []string{"--remove", "--force-remove-reinstreq"}
	for _, name := range names {
		control.NoteIgnored(s.call, name, s.script)
		if pkg := installed[name]; pkg != nil && pkg.Architecture != "" {
			name = pkg.Name + ":" + pkg.Architecture
		}
		args = append(args, name)
	}
	if err := s.dpkg(ctx, args...); err != nil {
		return err
	}
	for _, name := range names {
		if s.named[name] != proto.Remove {
			s.call.Notef("%s was removed, since an earlier run had left it %s", name, installed[name].State)
		}
	}
	return nil
}
