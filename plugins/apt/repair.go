package apt

import (
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"

	"sm-agent/plugins/internal/control"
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

func (s *system) findBroken(ctx context.Context) (brokenPackages, error) {
	installed, err := s.installed(ctx)
	broken := brokenPackages{installed: installed}
	for _, name := range slices.Sorted(maps.Keys(installed)) {
		switch pkg := installed[name]; {
		case pkg.State == "installed" && pkg.Flags == "ok":
		case !configured(pkg.State) && (pkg.Want == "deinstall" || pkg.Want == "purge"):
			broken.halfRemoved = append(broken.halfRemoved, name)
		case needsReinstall(pkg):
			broken.halfInstalled = append(broken.halfInstalled, name)
		default:
			broken.unconfigured = append(broken.unconfigured, name)
		}
	}
	return broken, err
}

// repair finishes an interrupted dpkg run. It changes nothing on a healthy system.
func (s *system) repair(ctx context.Context) error {
	journal, _ := os.ReadDir(s.root + adminDir + "/updates") // none if it is missing
	broken, err := s.findBroken(ctx)
	if err != nil || len(journal) == 0 && broken.none() {
		return err
	}
	_ = s.dpkg(ctx, "--configure", "-a") // findBroken shows what it could not do
	if broken, err = s.findBroken(ctx); err != nil || broken.none() {
		return err
	}
	return errors.Join(s.removeBroken(ctx, broken.halfRemoved, broken.installed), s.reinstall(ctx, broken))
}

// reinstall unpacks the half-installed packages again, and fetches missing dependencies.
// apt does nothing at all while such a package has no archive, so that package is removed.
func (s *system) reinstall(ctx context.Context, broken brokenPackages) error {
	for {
		args := append(installCommand(), "--fix-broken", "--no-remove", "--reinstall")
		for _, name := range broken.halfInstalled {
			args = append(args, s.qualified(name))
		}
		err := s.aptGet(ctx, args...)
		i := slices.Index(broken.halfInstalled, lostArchive(err))
		if i < 0 {
			return err
		}
		if err := s.removeBroken(ctx, broken.halfInstalled[i:i+1], broken.installed); err != nil {
			return err
		}
		broken.halfInstalled = slices.Delete(broken.halfInstalled, i, i+1)
	}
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
	if err := s.checkRemovals(ctx, plan{removes: names}, nil, installed); err != nil {
		return err
	}
	args := []string{"--remove", "--force-remove-reinstreq"}
	for _, name := range names {
		if pkg := installed[name]; pkg != nil && pkg.Architecture != "" {
			name = pkg.Name + ":" + pkg.Architecture
		}
		args = append(args, name)
	}
	return s.dpkg(ctx, args...)
}
