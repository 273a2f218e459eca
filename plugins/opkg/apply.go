package opkg

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"slices"
	"strings"

	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
	"sm-agent/proto"
)

// exactName accepts a name that opkg cannot read as a glob, a version constraint, a URL or a path.
func exactName(name string) (string, bool) {
	return name, name != "" && name[0] != '-' && !strings.ContainsAny(name, `*?[\<=>/ `)
}

// step is a change that is not made yet.
type step struct {
	plugins.Change
	// packages is what the step removes, or the versions that it may install.
	packages []*control.Package
	// onlyVersion is set if the feeds offer no other versions.
	onlyVersion bool
	// reinstall is set for a file of the version that is unfinished.
	reinstall bool
	// vital is set if the installed package is protected.
	vital bool
	// implied is set for a removal that only the other steps make necessary.
	implied bool
}

// ApplyAll checks every change first. opkg cannot install and remove at once,
// so each run of changes with one action is then made in turn.
func (p *plugin) ApplyAll(ctx context.Context, call plugins.Call, changes []plugins.Change) error {
	changes, err := control.Normalize(changes, exactName)
	if err != nil {
		return err
	}
	installed, err := p.installed(ctx, call)
	if err != nil {
		return err
	}
	var known []*control.Package
	if control.Installs(changes) {
		if p.lists.Sources != p.sources() {
			p.update(ctx, call)
		}
		if known, err = p.stanzas(ctx, call, "info"); err != nil {
			return err
		}
	}
	var steps []step
	for i := range changes {
		s, err := p.resolve(ctx, call, &changes[i], installed[changes[i].Name], known)
		if err != nil {
			return err
		}
		if len(s.packages) > 0 {
			steps = append(steps, s)
		}
	}
	if steps, err = p.widen(call, steps, installed, known); err != nil {
		return err
	}
	if needsLists(changes, steps) {
		if err := p.lists.Check(call); err != nil {
			return err
		}
	}
	if err := p.downloadFirst(ctx, call, steps, installed); err != nil {
		return err
	}
	for len(steps) > 0 {
		// A reinstall runs alone: with its option, OpenWrt's opkg removes every argument before it downloads any.
		n := 1
		for n < len(steps) && steps[n].Action == steps[0].Action && !steps[0].reinstall && !steps[n].reinstall {
			n++
		}
		if installed, err = p.commit(ctx, call, steps[:n], installed); err != nil {
			return err
		}
		steps = steps[n:]
	}
	return control.Verify(changes, installed)
}

// needsLists reports whether the outcome depends on the package lists.
func needsLists(changes []plugins.Change, steps []step) bool {
	return slices.ContainsFunc(changes, func(c plugins.Change) bool { return c.Action == proto.Install && c.Version == "" }) ||
		slices.ContainsFunc(steps, func(s step) bool { return s.Action == proto.Install && s.File == "" })
}

// commit makes steps that have one action, and returns what is then installed.
func (p *plugin) commit(ctx context.Context, call plugins.Call, steps []step, before map[string]*control.Package) (map[string]*control.Package, error) {
	named := map[string]bool{}
	for _, s := range steps {
		named[s.Name] = true
		control.NoteIgnored(call, s.Name, p.script)
		if s.Action == proto.Install { // the request asks for another try
			if err := p.script(s.Name, "postinst").Restore(); err != nil {
				return nil, err
			}
		}
	}
	var runErr error
	if steps[0].Action == proto.Install {
		runErr = p.install(ctx, call, steps, false)
	} else if err := p.remove(ctx, call, steps); err != nil {
		return nil, err
	}
	after, err := p.installed(ctx, call)
	if err != nil {
		return nil, cmp.Or(runErr, err)
	}
	// An install also fails for a package that was broken before, and that opkg has tried to configure.
	unfinished, stillBroken := p.unfinished(), false
	for name, pkg := range after {
		if unfinished(pkg) {
			if stillBroken = true; named[name] || !unfinished(before[name]) {
				return nil, cmp.Or(runErr, fmt.Errorf("%s is left %s", name, pkg.State))
			}
		} else if old := before[name]; runErr != nil && (old == nil || old.Version != pkg.Version) && lacksDependency(pkg, after) {
			return nil, runErr // opkg goes on after a download has failed
		}
	}
	missing := func(s step) bool {
		return after[s.Name] == nil || !slices.ContainsFunc(s.packages, func(pkg *control.Package) bool { return control.SameVersion(pkg.Version, after[s.Name].Version) })
	}
	if runErr != nil && (!stillBroken || slices.ContainsFunc(steps, missing)) {
		return nil, runErr
	}
	return after, nil
}

// resolve finds the packages that a change is about: none if it is made
// already. A change with a file gets that file's version.
func (p *plugin) resolve(ctx context.Context, call plugins.Call, c *plugins.Change, old *control.Package, known []*control.Package) (step, error) {
	s := step{Change: *c, onlyVersion: true, vital: old != nil && protected(old)}
	switch {
	case c.Action == proto.Remove && old == nil:
		return s, nil
	case c.Action == proto.Remove:
		s.packages = append(s.packages, old)
		return s, control.CheckRemoval(*c, old)
	case c.File != "":
		pkg, err := p.readFile(ctx, call, c.File)
		if err != nil {
			return s, fmt.Errorf("the file of %s is not a package that can be read: %w", c.Name, err)
		}
		if err := control.CheckFile(*c, pkg.Name, pkg.Version); err != nil {
			return s, err
		}
		c.Version, known = pkg.Version, []*control.Package{pkg}
		s.reinstall = old != nil && control.Matches(*c, old.Version)
	case slices.Contains([]string{".ipk", ".opk", ".deb"}, path.Ext(c.Name)):
		return s, fmt.Errorf("opkg would read the name %s as that of a file: give a URL", c.Name)
	}
	intact := old != nil && !p.unfinished()(old)
	if intact && c.Version != "" && control.Matches(*c, old.Version) {
		return s, nil
	}
	for _, pkg := range known {
		switch {
		case pkg.Name != c.Name, intact && pkg.Version == old.Version:
		case intact && c.Version == "" && control.CompareVersions(pkg.Version, old.Version) < 0:
		case control.Matches(*c, pkg.Version):
			s.packages = append(s.packages, pkg)
		default:
			s.onlyVersion = false
		}
	}
	if len(s.packages) > 0 || intact && c.Version == "" {
		return s, nil
	}
	return s, p.lists.Explain(fmt.Errorf("opkg has no package that is exactly %s", control.Label(*c)))
}

// install runs "opkg install". With prefetch, that only downloads.
func (p *plugin) install(ctx context.Context, call plugins.Call, steps []step, prefetch bool, options ...string) error {
	var links control.Links
	defer links.Remove()
	v := findVariant(ctx)
	if s := steps[0]; !prefetch && s.reinstall && s.vital && !v.yocto {
		call.Notef("%s was not unpacked again, since this opkg would first remove it", s.Name)
		return p.change(ctx, call, "configure", s.Name)
	}
	args := slices.Concat([]string{"install"}, options, p.cacheOptions(call, v, prefetch))
	if prefetch {
		args = append(args, "--download-only")
	} else if steps[0].reinstall {
		args = append(args, "--force-reinstall")
	}
	if v.yocto {
		args = append(args, "--no-install-recommends")
	}
	if slices.ContainsFunc(steps, func(s step) bool { return s.Version != "" || s.File != "" }) {
		args = append(args, "--force-downgrade")
	}
	for _, s := range steps {
		arg := s.Name
		switch {
		case s.File != "":
			var err error
			if arg, err = links.Name(s.File, ".ipk"); err != nil {
				return err
			}
		case s.Version != "" && v.yocto:
			arg += "=" + s.packages[0].Version // as the feed writes it
		case !s.onlyVersion:
			return fmt.Errorf("this opkg cannot choose among the versions of %s: give a URL", s.Name)
		}
		args = append(args, arg)
	}
	return p.change(ctx, call, args...)
}

// remove removes packages one at a time, each before those that it depends
// on: opkg refuses a dependency even if its dependent is in the same command.
func (p *plugin) remove(ctx context.Context, call plugins.Call, steps []step) error {
	for steps = slices.Clone(steps); len(steps) > 0; {
		i := slices.IndexFunc(steps, func(s step) bool {
			return !slices.ContainsFunc(steps, func(other step) bool {
				return other.Name != s.Name && other.packages[0].Depends.Mentions(s.packages[0])
			})
		})
		i = max(i, 0) // in a cycle, opkg decides
		if err := p.change(ctx, call, "remove", steps[i].Name); err != nil {
			return err
		}
		steps = slices.Delete(steps, i, i+1)
	}
	return nil
}
