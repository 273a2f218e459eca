package apt

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
	"sm-agent/proto"
)

// autoremove removes the unused dependencies of the packages that the operation has removed. Other
// unused packages stay unless removals are allowed: apt also counts an application as unused that once came as a dependency.
func (s *system) autoremove(ctx context.Context) error {
	t := &transaction{args: []string{"autoremove", "--no-purge", "-o", "APT::NeverAutoRemove::=^" + plugins.AgentName + "$"}}
	var err error
	if t.installed, err = s.installed(ctx); err != nil {
		return err
	}
	if t.plan, err = s.dryRun(ctx, t.args); err == nil && !s.call.Allow.Removals {
		err = s.narrow(ctx, t)
	}
	if err == nil && len(t.plan.unpacks) > 0 {
		err = errors.New("apt would also install packages")
	}
	if err == nil {
		err = s.checkVital(ctx, t.plan, nil, t.installed)
	}
	if err != nil {
		// The request is done, and unused packages do no harm.
		fmt.Fprintf(s.call.Log, "unused packages are kept: %v\n", err)
		return context.Cause(ctx)
	}
	if len(t.plan.removes) == 0 {
		return nil
	}
	return s.commit(ctx, t)
}

// narrow turns the plan of an autoremove into the removal of only what the removed packages depended on.
func (s *system) narrow(ctx context.Context, t *transaction) (err error) {
	var unused []*control.Package
	for _, name := range t.plan.removes {
		if pkg := t.installed[name]; pkg != nil {
			unused = append(unused, pkg)
		}
	}
	orphans := control.Closure(s.removed, unused)
	kept := control.Closure(slices.DeleteFunc(slices.Clone(unused), func(pkg *control.Package) bool { return orphans[pkg] }), unused)
	for _, pkg := range unused {
		if !kept[pkg] {
			t.changes = append(t.changes, plugins.Change{Action: proto.Remove, Name: s.listName(pkg.Name, pkg.Architecture)})
		}
	}
	if len(t.changes) == len(t.plan.removes) {
		return nil
	} else if t.plan = (plan{}); len(t.changes) == 0 {
		return nil
	}
	t.args = s.arguments(t)
	if t.plan, err = s.dryRun(ctx, t.args); err == nil && len(t.plan.removes) > len(t.changes) {
		err = errors.New("other packages would go with them")
	}
	return err
}
