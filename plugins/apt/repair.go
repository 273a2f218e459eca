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

// damage is what an interrupted dpkg run has left unfinished.
type damage struct {
	// leaving were being removed, torn were being unpacked, and the rest wait to
	// be configured.
	leaving, torn, unconfigured []string
	installed                   map[string]*control.Package
}

func (d damage) none() bool { return len(d.leaving)+len(d.torn)+len(d.unconfigured) == 0 }

// torn reports whether a package must be unpacked again.
func torn(pkg *control.Package) bool {
	return pkg != nil && (pkg.State == "half-installed" || pkg.Flags == "reinstreq")
}

func (s *system) survey(ctx context.Context) (damage, error) {
	installed, err := s.installed(ctx)
	d := damage{installed: installed}
	for _, name := range slices.Sorted(maps.Keys(installed)) {
		switch pkg := installed[name]; {
		case pkg.State == "installed" && pkg.Flags == "ok":
		case !configured(pkg.State) && (pkg.Want == "deinstall" || pkg.Want == "purge"):
			d.leaving = append(d.leaving, name)
		case torn(pkg):
			d.torn = append(d.torn, name)
		default:
			d.unconfigured = append(d.unconfigured, name)
		}
	}
	return d, err
}

// repair finishes an interrupted dpkg run. On a sound system it only looks.
func (s *system) repair(ctx context.Context) error {
	journal, _ := os.ReadDir(s.root + adminDir + "/updates") // none if it is missing
	d, err := s.survey(ctx)
	if err != nil || len(journal) == 0 && d.none() {
		return err
	}
	_ = s.dpkg(ctx, "--configure", "-a") // what it could not do shows in the survey
	if d, err = s.survey(ctx); err != nil || d.none() {
		return err
	}
	return errors.Join(s.drop(ctx, d.leaving, d.installed), s.mend(ctx, d))
}

// mend unpacks the torn packages again, and fetches missing dependencies. apt
// does nothing at all while a torn package has no archive, so that one goes.
func (s *system) mend(ctx context.Context, d damage) error {
	for {
		args := append(installCommand(), "--fix-broken", "--no-remove", "--reinstall")
		for _, name := range d.torn {
			args = append(args, s.qualified(name))
		}
		err := s.aptGet(ctx, args...)
		i := slices.Index(d.torn, lostArchive(err))
		if i < 0 {
			return err
		}
		if err := s.drop(ctx, d.torn[i:i+1], d.installed); err != nil {
			return err
		}
		d.torn = slices.Delete(d.torn, i, i+1)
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

// drop removes broken packages. dpkg refuses one that another depends on.
func (s *system) drop(ctx context.Context, names []string, installed map[string]*control.Package) error {
	if len(names) == 0 {
		return nil
	}
	if err := s.guard(ctx, plan{removes: names}, nil, installed); err != nil {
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
