package apt

import (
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

// apply makes the changes in one run of apt-get, after a dry run has shown that
// apt understands them as intended and will remove no protected package.
func (s *system) apply(ctx context.Context, changes []plugins.Change) error {
	changes, err := control.Normalize(changes, s.exactName)
	if err != nil {
		return err
	}
	installed, err := s.installed(ctx)
	if err != nil {
		return err
	}
	changes = slices.DeleteFunc(changes, func(c plugins.Change) bool {
		return c.Action == proto.Remove && installed[c.Name] == nil
	})
	if len(changes) == 0 {
		return nil
	}

	var links control.Links
	defer links.Remove()
	args := installCommand()
	for i := range changes {
		arg, err := s.argument(ctx, &changes[i], installed, &links)
		if err != nil {
			return err
		}
		args = append(args, arg)
		if changes[i].Action == proto.Install && needsReinstall(installed[changes[i].Name]) {
			args = append(args, "--reinstall") // or apt says that it has that version
		}
	}
	plan, err := s.dryRun(ctx, args)
	if err != nil {
		if s.updateErr != nil {
			return fmt.Errorf("%w\nthe package lists could not be refreshed: %w", err, s.updateErr)
		}
		return err
	}
	if err := plan.checkExact(changes, installed); err != nil {
		return err
	}
	if err := s.checkRemovals(ctx, plan, changes, installed); err != nil {
		return err
	}
	if len(plan.removes) == 0 {
		args = append(args, "--no-remove") // this holds even if another program has changed packages since the dry run
	}
	// An empty plan is run too: it marks a dependency as manually installed.
	if err := s.aptGet(ctx, args...); err != nil {
		return err
	}
	s.changed = s.changed || len(plan.installs)+len(plan.removes) > 0
	if installed, err = s.installed(ctx); err != nil {
		return err
	}
	maps.DeleteFunc(installed, func(_ string, pkg *control.Package) bool { return !configured(pkg.State) })
	return control.Verify(changes, installed)
}

// argument checks a change and writes it for apt-get. A change with a file gets
// that file's version.
func (s *system) argument(ctx context.Context, c *plugins.Change, installed map[string]*control.Package, links *control.Links) (string, error) {
	switch {
	case c.Action == proto.Remove:
		return s.qualified(c.Name) + "-", control.CheckRemoval(*c, installed[c.Name])
	case c.File != "":
		if err := s.checkFile(ctx, c); err != nil {
			return "", err
		}
		return links.Name(c.File, ".deb")
	case c.Version != "":
		return s.qualified(c.Name) + "=" + c.Version, nil
	}
	return s.qualified(c.Name), nil
}

func (s *system) autoremove(ctx context.Context) error {
	installed, err := s.installed(ctx)
	if err != nil {
		return err
	}
	args := []string{"autoremove", "--no-purge", "-o", "APT::NeverAutoRemove::=^" + plugins.AgentName + "$"}
	plan, err := s.dryRun(ctx, args)
	if err == nil {
		err = s.checkRemovals(ctx, plan, nil, installed)
	}
	if err != nil {
		// The request is done, and unused packages do no harm.
		fmt.Fprintf(s.log, "unused packages are kept: %v\n", err)
		return context.Cause(ctx)
	}
	if len(plan.removes) == 0 {
		return nil
	}
	return s.aptGet(ctx, args...)
}
