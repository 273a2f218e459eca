package apt

import (
	"context"
	"maps"
	"os"
	"slices"
	"strings"

	"sm-agent/internal/proc"
	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
)

func (p *plugin) Needed(ctx context.Context, call plugins.Call, wanted []plugins.Change) (map[string]bool, error) {
	s, err := p.openToChange(ctx, call)
	if err != nil {
		return nil, err
	}
	installed, err := s.installed(ctx)
	if err != nil {
		return nil, err
	}
	kept, err := s.protected(ctx, installed)
	if err != nil {
		return nil, err
	}
	var incoming []string
	for _, c := range wanted {
		name, valid := s.exactName(c.Name)
		if !valid {
			continue // its install will say so
		}
		kept[name] = true
		if pkg := installed[name]; pkg == nil || !control.Matches(c, pkg.Version) {
			incoming = append(incoming, name)
		}
	}
	pool := slices.Collect(maps.Values(installed))
	roots, err := s.available(ctx, incoming, pool)
	if err != nil {
		return nil, err
	}
	for name, pkg := range installed {
		if kept[name] || pkg.Held() || pkg.Priority == "required" {
			roots = append(roots, pkg)
		}
	}
	needed := map[string]bool{}
	for pkg := range control.Closure(roots, pool) {
		if name := s.listName(pkg.Name, pkg.Architecture); installed[name] != nil {
			needed[name] = true
		}
	}
	return needed, nil
}

// available returns the repositories' versions of the named packages, and of
// their dependencies as far as those are not installed.
func (s *system) available(ctx context.Context, names []string, installed []*control.Package) ([]*control.Package, error) {
	if len(names) == 0 {
		return nil, nil
	}
	s.update(ctx)
	known := map[string]bool{}
	for _, pkg := range installed {
		known[pkg.Name] = true
	}
	var all []*control.Package
	for len(names) > 0 {
		found, err := s.show(ctx, names...)
		if err != nil {
			return nil, err
		}
		all, names = append(all, found...), nil
		for _, pkg := range found {
			for _, name := range pkg.Depends.Names() {
				if !known[name] && control.Word(name, nameSigns) {
					names, known[name] = append(names, name), true
				}
			}
		}
	}
	return all, nil
}

// protected returns the names of the packages without which the device would not
// boot, or could not be reached for a repair.
func (s *system) protected(ctx context.Context, installed map[string]*control.Package) (map[string]bool, error) {
	protected := map[string]bool{}
	for name, pkg := range installed {
		if pkg.Essential || pkg.Name == "apt" || pkg.Name == plugins.AgentName {
			protected[name] = true
		}
	}
	args := []string{"--search", "/sbin/init", "/usr/sbin/init"}
	if content, err := os.ReadFile("/proc/sys/kernel/osrelease"); err == nil {
		release := strings.TrimSpace(string(content))
		args = append(args, "/boot/vmlinuz-"+release, "/lib/modules/"+release+"/kernel", "/usr/lib/modules/"+release+"/kernel")
	}
	err := s.query(ctx, func(line []byte) error {
		owners, _, _ := strings.Cut(string(line), ": /")
		for owner := range strings.SplitSeq(owners, ", ") {
			if name, valid := s.exactName(owner); valid {
				protected[name] = true
			}
		}
		return nil
	}, args...)
	if proc.ExitCode(err) == 1 { // some of the paths have no owner
		err = nil
	}
	return protected, err
}
