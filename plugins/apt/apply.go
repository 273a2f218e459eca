package apt

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
	"sm-agent/proto"
)

// installCommand leaves unused packages to Finalize, whatever apt's configuration says.
func installCommand() []string {
	return []string{"install", "--allow-downgrades", "--no-install-recommends", "--no-auto-remove", "--no-purge"}
}

// transaction is one run of apt-get that a dry run has checked.
type transaction struct {
	changes []plugins.Change
	args    []string
	plan    plan
	// installed is the state before it, and files has the packages of the changes' files. Both are by name.
	installed, files map[string]*control.Package
}

// resolve checks the changes, and fails unless a dry run shows that apt understands them as intended.
func (s *system) resolve(ctx context.Context, changes []plugins.Change, links *control.Links) (*transaction, error) {
	changes, err := control.Normalize(changes, s.exactName)
	if err != nil {
		return nil, err
	}
	t := &transaction{files: map[string]*control.Package{}}
	if t.installed, err = s.installed(ctx); err != nil {
		return nil, err
	}
	t.changes = slices.DeleteFunc(changes, func(c plugins.Change) bool { return c.Action == proto.Remove && t.installed[c.Name] == nil })
	if len(t.changes) == 0 {
		return t, nil
	}
	for i := range t.changes {
		switch c := &t.changes[i]; {
		case c.Action == proto.Remove:
			err = control.CheckRemoval(*c, t.installed[c.Name])
		case c.File != "":
			if t.files[c.Name], err = s.checkFile(ctx, c); err == nil {
				c.File, err = links.Name(c.File, ".deb")
			}
		}
		if err != nil {
			return nil, err
		}
	}
	t.args = s.arguments(t)
	if t.plan, err = s.dryRun(ctx, t.args); err != nil && s.respell(ctx, t.changes) {
		t.args = s.arguments(t)
		t.plan, err = s.dryRun(ctx, t.args)
	}
	if err != nil && len(t.changes) > 1 && s.addsSource(ctx, t.changes) {
		return nil, plugins.ErrNoBatch // the lists are refreshed between the modules
	} else if err != nil {
		return nil, s.lists.Explain(err)
	}
	return t, t.plan.checkExact(t.changes, t.installed)
}

func (s *system) arguments(t *transaction) []string {
	args := installCommand()
	for _, c := range t.changes {
		switch {
		case c.Action == proto.Remove:
			args = append(args, s.qualified(c.Name)+"-")
		case c.File != "":
			args = append(args, c.File)
		case c.Version != "":
			args = append(args, s.qualified(c.Name)+"="+c.Version)
		default:
			args = append(args, s.qualified(c.Name))
		}
		if old := t.installed[c.Name]; c.Action == proto.Install && (needsReinstall(old) || c.File != "" && unfinished(old)) {
			args = append(args, "--reinstall") // or apt says that it has that version
		}
	}
	return args
}

// respell writes each version as the repository does, since apt compares them as text. It reports whether any has changed.
func (s *system) respell(ctx context.Context, changes []plugins.Change) (changed bool) {
	var names []string
	for _, c := range changes {
		if c.Action == proto.Install && c.File == "" && c.Version != "" {
			names = append(names, s.qualified(c.Name))
		}
	}
	if names == nil {
		return false
	}
	available, _ := s.show(ctx, names...) // the error of the dry run then stands
	for i, c := range changes {
		for _, pkg := range available {
			if s.listName(pkg.Name, pkg.Architecture) == c.Name && c.Version != "" && c.Version != pkg.Version && control.Matches(c, pkg.Version) {
				changes[i].Version, changed = pkg.Version, true
			}
		}
	}
	return changed
}

// apply makes the changes in one run of apt-get, if that removes only what it may.
func (s *system) apply(ctx context.Context, changes []plugins.Change) error {
	if control.Installs(changes) && s.lists.Sources != s.sources() {
		s.update(ctx)
	}
	var links control.Links
	defer links.Remove()
	t, err := s.resolve(ctx, changes, &links)
	if err != nil || len(t.changes) == 0 {
		return err
	}
	s.name(t.changes)
	if t.needsLists() {
		if err := s.lists.Check(s.call); err != nil {
			return err
		}
	}
	if err := s.checkVital(ctx, t.plan, t.changes, t.installed); err != nil {
		return err
	} else if err := s.checkRemovals(ctx, t); err != nil {
		return err
	}
	if len(t.plan.removes) == 0 {
		t.args = append(t.args, "--no-remove") // this holds even if another program has changed packages since the dry run
	}
	for _, c := range t.changes {
		if c.Action == proto.Install { // the request asks for another try
			if err := s.script(c.Name, "postinst").Restore(); err != nil {
				return err
			}
		}
	}
	for _, name := range slices.AppendSeq(slices.Clone(t.plan.removes), maps.Keys(t.plan.unpacks)) {
		control.NoteIgnored(s.call, name, s.script)
	}
	return s.commit(ctx, t)
}

// needsLists reports whether the outcome depends on the package lists.
func (t *transaction) needsLists() bool {
	for name := range t.plan.unpacks {
		if t.files[name] == nil {
			return true
		}
	}
	return slices.ContainsFunc(t.changes, func(c plugins.Change) bool { return c.Action == proto.Install && c.Version == "" })
}

// commit runs a transaction, and judges it by dpkg's database. An empty one is run too: it marks a dependency as manually installed.
func (s *system) commit(ctx context.Context, t *transaction) error {
	if len(t.plan.unpacks) > 0 {
		s.useCache(ctx)
	}
	runErr := s.aptGet(ctx, t.args...)
	if ctx.Err() != nil {
		return cmp.Or(runErr, context.Cause(ctx))
	}
	after, err := s.installed(ctx)
	if err != nil {
		return cmp.Or(runErr, err)
	}
	// apt also fails for a package that was broken before, and that it has tried to configure.
	var stillBroken bool
	for name, pkg := range after {
		switch old := t.installed[name]; {
		case !unfinished(pkg):
		case unfinished(old) && !control.HasChange(t.changes, name) && !t.plan.unpacks[name]:
			stillBroken = true
		default:
			return cmp.Or(runErr, fmt.Errorf("%s is left %s", name, pkg.State))
		}
	}
	goal := slices.Clone(t.changes)
	for name := range t.plan.unpacks {
		goal = append(goal, plugins.Change{Action: proto.Install, Name: name, Version: t.plan.installs[name]})
	}
	if err := control.Verify(goal, after); err != nil || runErr != nil && !stillBroken {
		return cmp.Or(runErr, err)
	}
	s.changed = s.changed || len(t.plan.unpacks)+len(t.plan.removes) > 0
	for _, name := range t.plan.removes {
		if old := t.installed[name]; old != nil && after[name] == nil && control.Removes(t.changes) {
			s.removed = append(s.removed, old)
		}
	}
	return nil
}
