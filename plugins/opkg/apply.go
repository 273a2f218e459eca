package opkg

import (
	"context"
	"fmt"
	"path"
	"slices"

	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
	"sm-agent/proto"
)

// exactName accepts a name that opkg cannot read as a glob, a version
// constraint, a URL or a file.
func exactName(name string) (string, bool) {
	extension := path.Ext(name)
	return name, control.Word(name, "+-._") && extension != ".ipk" && extension != ".opk" && extension != ".deb"
}

// step is a change that is not made yet.
type step struct {
	plugins.Change
	// packages is what the step removes, or the versions that it may install.
	packages []*control.Package
	// onlyVersion is set if the feeds offer no other versions.
	onlyVersion bool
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
	if slices.ContainsFunc(changes, func(c plugins.Change) bool { return c.Action == proto.Install }) {
		if known, err = p.stanzas(ctx, call, "info"); err != nil {
			return err
		}
	}
	var steps []step
	for i := range changes {
		s, err := p.resolve(&changes[i], installed[changes[i].Name], known)
		if err != nil {
			return err
		}
		if len(s.packages) > 0 {
			steps = append(steps, s)
		}
	}
	if err := checkSteps(steps, installed, known); err != nil {
		return err
	}

	for len(steps) > 0 {
		n := 1
		for n < len(steps) && steps[n].Action == steps[0].Action {
			n++
		}
		if steps[0].Action == proto.Install {
			err = p.install(ctx, call, steps[:n])
		} else {
			err = p.remove(ctx, call, steps[:n])
		}
		if err != nil {
			return err
		}
		steps = steps[n:]
	}
	if installed, err = p.installed(ctx, call); err != nil {
		return err
	}
	return control.Verify(changes, installed)
}

// resolve finds the packages that a change is about: none if it is made
// already. A change with a file gets that file's version.
func (p *plugin) resolve(c *plugins.Change, old *control.Package, known []*control.Package) (step, error) {
	s := step{Change: *c, onlyVersion: true}
	switch {
	case c.Action == proto.Remove && old == nil:
		return s, nil
	case c.Action == proto.Remove:
		s.packages = append(s.packages, old)
		return s, control.CheckRemoval(*c, old)
	case c.File != "":
		pkg, err := readIPK(c.File)
		if err != nil {
			return s, fmt.Errorf("the file of %s is not a package that can be read: %w", c.Name, err)
		}
		if err := control.CheckFile(*c, pkg.Name, pkg.Version); err != nil {
			return s, err
		}
		c.Version, known = pkg.Version, []*control.Package{pkg}
	}
	intact := old != nil && (old.State == "installed" || old.State == "unpacked" && p.root != "")
	if intact && old.Version == c.Version {
		return s, nil
	}
	for _, pkg := range known {
		switch {
		case pkg.Name != c.Name, intact && pkg.Version == old.Version:
		case control.Matches(*c, pkg.Version):
			s.packages = append(s.packages, pkg)
		default:
			s.onlyVersion = false
		}
	}
	if len(s.packages) > 0 || intact && c.Version == "" {
		return s, nil
	}
	err := fmt.Errorf("opkg has no package that is exactly %s", control.Label(*c))
	if p.updateErr != nil {
		err = fmt.Errorf("%w\nthe package lists could not be refreshed: %w", err, p.updateErr)
	}
	return s, err
}

func (p *plugin) install(ctx context.Context, call plugins.Call, steps []step) error {
	var links control.Links
	defer links.Remove()
	args := []string{"install"}
	yocto := isYocto(ctx)
	if yocto {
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
		case s.Version != "" && yocto:
			arg += "=" + s.Version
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
