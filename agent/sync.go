package agent

import (
	"context"
	"fmt"
	"slices"

	"sm-agent/plugins"
	"sm-agent/proto"
)

// plan returns the update that brings the types of a sync to its list. Within a
// type, installs come first: if one fails, nothing has been removed.
func (t *task) plan() ([]proto.Group, error) {
	var wanted []group
	for _, g := range t.op.Groups {
		p, err := t.set.Lookup(g.Type)
		if err != nil {
			return nil, err
		}
		// A type may be named twice, or in two ways, and must be pruned as one.
		i := slices.IndexFunc(wanted, func(w group) bool { return w.plugin.Type() == p.Type() })
		if i < 0 {
			i, wanted = len(wanted), append(wanted, group{Group: &proto.Group{Type: p.Type()}, plugin: p})
		}
		wanted[i].Modules = append(wanted[i].Modules, g.Modules...)
	}

	plan := proto.Operation{Kind: proto.KindUpdate, Groups: []proto.Group{}}
	for _, g := range wanted {
		changes, err := t.planType(g)
		if err != nil {
			return nil, err
		}
		if len(changes) > 0 {
			plan.Groups = append(plan.Groups, proto.Group{Type: g.Type, Modules: changes})
		}
	}
	// The names to remove come from a plugin, and get no more trust than a request's.
	if err := plan.Validate(); err != nil {
		return nil, fmt.Errorf("the plan is not a valid update: %w", err)
	}
	if t.op.DryRun {
		for _, m := range modules(plan.Groups) {
			m.File = nil // a URL may hold a password
		}
	}
	return plan.Groups, nil
}

func (t *task) planType(g group) ([]proto.Module, error) {
	needed, err := t.needed(g)
	if err != nil {
		return nil, fmt.Errorf("could not tell what the system needs of type %s: %w", g.Type, err)
	}
	byName := map[string][]int{}
	for i, m := range g.Modules {
		byName[m.Name] = append(byName[m.Name], i)
	}

	present := make([]bool, len(g.Modules))
	var removals []proto.Module
	size := 0
	err = t.listOf(g.plugin, func(name, version []byte) error {
		indices, named := byName[string(name)]
		for _, i := range indices {
			want := g.Modules[i].Version
			present[i] = present[i] || want == "" || want == string(version) && want != "latest"
		}
		if named || !t.op.Prune || needed[string(name)] || string(name) == plugins.AgentName {
			return nil
		}
		if size += len(name) + len(version); len(removals) == proto.MaxModules || size > proto.MaxRequestBytes {
			return fmt.Errorf("what is to be pruned passes the limit of %d modules or 1 MiB", proto.MaxModules)
		}
		removals = append(removals, proto.Module{Name: string(name), Version: string(version), Action: proto.Remove})
		return nil
	})
	if err != nil {
		return nil, listError(g.Type, err)
	}

	var installs []proto.Module
	for i, m := range g.Modules {
		if !present[i] {
			m.Action, m.Reason = proto.Install, ""
			installs = append(installs, m)
		}
	}
	return append(installs, removals...), nil
}

// needed returns what a prune must leave, beside what the request names.
func (t *task) needed(g group) (needed map[string]bool, err error) {
	if !t.op.Prune {
		return nil, nil
	}
	protector, err := t.set.Protector(g.plugin)
	if protector == nil {
		return nil, err
	}
	wanted := make([]plugins.Change, len(g.Modules))
	for i, m := range g.Modules {
		wanted[i] = plugins.Change{Action: proto.Install, Name: m.Name, Version: m.Version}
	}
	err = t.callPlugin(t.lists, func(ctx context.Context) error {
		needed, err = protector.Needed(ctx, t.call, wanted)
		return err
	})
	return needed, err
}
