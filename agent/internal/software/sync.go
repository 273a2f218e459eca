package software

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"sm-agent/plugins"
	"sm-agent/proto"
)

// target is what a sync wants of one type.
type target struct {
	plugin plugins.Plugin
	wanted []proto.Module
}

// goalOf has each type once. A sync may name one twice, or in two ways, and it must be pruned as one.
func (s *session) goalOf(op *proto.Operation) (goal []target, err error) {
	for _, g := range op.Groups {
		p, err := s.set.Lookup(g.Type)
		if err != nil {
			return nil, err
		}
		i := slices.IndexFunc(goal, func(t target) bool { return t.plugin.Type() == p.Type() })
		if i < 0 {
			i, goal = len(goal), append(goal, target{plugin: p})
		}
		goal[i].wanted = append(goal[i].wanted, g.Modules...)
	}
	return goal, nil
}

// plan returns the update that reaches the goal. Within a type, installs come
// first: if one fails, nothing has been removed.
func (u *update) plan(ctx context.Context) ([]proto.Group, error) {
	plan := []proto.Group{}
	count, size := 0, 0
	for _, t := range u.goal {
		needed, err := u.needed(ctx, t)
		if err != nil {
			return nil, fmt.Errorf("could not tell what the system needs of type %s: %w", t.plugin.Type(), err)
		}
		removals := proto.Group{Type: t.plugin.Type()}
		installs, err := u.compare(ctx, t, false, func(name, version []byte) error {
			if !u.op.Prune || needed[string(name)] || string(name) == plugins.AgentName {
				return nil
			}
			if count, size = count+1, size+len(name)+len(version); count > proto.MaxModules || size > proto.MaxRequestBytes {
				return fmt.Errorf("what is to be pruned passes the limit of %d modules or 1 MiB", proto.MaxModules)
			}
			removals.Modules = append(removals.Modules, proto.Module{Name: string(name), Version: string(version), Action: proto.Remove})
			return nil
		})
		if err != nil {
			return nil, err
		}
		// The names to remove come from a plugin, and get no more trust than a request's.
		if err := (&proto.Operation{Kind: proto.KindUpdate, Groups: []proto.Group{removals}}).Validate(); err != nil {
			return nil, fmt.Errorf("the plan is not a valid update: %w", err)
		}
		if changes := append(installs, removals.Modules...); len(changes) > 0 {
			plan = append(plan, proto.Group{Type: removals.Type, Modules: changes})
		}
	}
	return plan, nil
}

// compare lists a type. It returns the wanted modules that are missing, and gives unnamed each module that
// is not wanted. asked says that the plugin has just been asked for them, and so has chosen what their versions mean.
func (s *session) compare(ctx context.Context, t target, asked bool, unnamed addModule) (missing []proto.Module, err error) {
	byName := map[string][]int{}
	for i, m := range t.wanted {
		name := listName(ctx, t.plugin, m.Name)
		byName[name] = append(byName[name], i)
	}
	_, resolves := t.plugin.(plugins.Resolver)
	present := make([]bool, len(t.wanted))
	err = s.listOf(ctx, t.plugin, func(name, version []byte) error {
		indices, named := byName[string(name)]
		for _, i := range indices {
			want := t.wanted[i].Version
			present[i] = present[i] || want == "" || want != "latest" && sameVersion(t.plugin, want, string(version)) ||
				asked && (want == "latest" || !resolves && stands(string(version), want))
		}
		if named {
			return nil
		}
		return unnamed(name, version)
	})
	if err != nil {
		return nil, listError(t.plugin.Type(), err)
	}
	for i, m := range t.wanted {
		if !present[i] {
			m.Action, m.Reason = proto.Install, ""
			missing = append(missing, m)
		}
	}
	return missing, nil
}

// stands reports whether a listed version can be what a plugin has made of a wanted one:
// it may add a revision, an epoch, a registry or a "v".
func stands(listed, wanted string) bool {
	before, after, found := strings.Cut(listed, wanted)
	return wanted == "latest" || found &&
		(before == "" || strings.ContainsAny(before[len(before)-1:], ":/v")) && (after == "" || strings.ContainsAny(after[:1], "-+@"))
}

// checksItself reports whether a plugin is a built-in package manager, which fails
// unless its changes have worked, and knows other names for a module than its list has.
func checksItself(p plugins.Plugin) bool {
	_, ok := p.(plugins.Protector)
	return ok
}

// needed returns what a prune must leave, beside what the request names.
func (u *update) needed(ctx context.Context, t target) (needed map[string]bool, err error) {
	if !u.op.Prune {
		return nil, nil
	}
	protector, err := u.set.Protector(t.plugin)
	if protector == nil {
		return nil, err
	}
	wanted := make([]plugins.Change, len(t.wanted))
	for i, m := range t.wanted {
		wanted[i] = plugins.Change{Action: proto.Install, Name: m.Name, Version: m.Version}
	}
	err = u.callPlugin(ctx, func(ctx context.Context) error {
		needed, err = protector.Needed(ctx, u.call, wanted)
		return err
	})
	return needed, err
}

// withoutFiles is the plan of a dry run. A URL may hold a password.
func withoutFiles(plan *proto.Operation) []proto.Group {
	for _, m := range plan.Modules() {
		m.File = nil
	}
	return plan.Groups
}

// skipRemoved counts as done the removals that the installs before them have already made.
// A plugin with one slot would otherwise remove what it has just installed.
func (u *update) skipRemoved(ctx context.Context, g *group) error {
	stays := map[string]bool{}
	for _, m := range g.Modules[g.next:] {
		stays[m.Name] = false
	}
	err := u.listOf(ctx, g.plugin, func(name, _ []byte) error {
		if _, planned := stays[string(name)]; planned {
			stays[string(name)] = true
		}
		return nil
	})
	if err != nil {
		return listError(g.Type, err)
	}
	for i := g.next; i < len(g.Modules); i++ {
		if !stays[g.Modules[i].Name] { // the modules that are done are always the first ones
			g.Modules[i], g.Modules[g.next] = g.Modules[g.next], g.Modules[i]
			g.changes[i], g.changes[g.next] = g.changes[g.next], g.changes[i]
			g.next, u.done = g.next+1, u.done+1
		}
	}
	return nil
}

// checkGoal lists each type that a sync has changed. A plugin that reports success has not always done its work.
func (u *update) checkGoal(ctx context.Context) error {
	for _, t := range u.goal {
		i := slices.IndexFunc(u.op.Groups, func(g proto.Group) bool { return g.Type == t.plugin.Type() })
		if i < 0 || t.plugin.Type() == plugins.AgentName { // the agent checks its version by its own rules
			continue
		}
		planned := map[string]proto.Action{}
		for _, m := range u.op.Groups[i].Modules {
			planned[m.Name] = m.Action
		}
		var left []proto.Module
		missing, err := u.compare(ctx, t, true, func(name, version []byte) error {
			if planned[string(name)] == proto.Remove && len(left) < proto.MaxModules {
				left = append(left, proto.Module{Name: string(name), Version: string(version), Action: proto.Remove, Reason: "It is still installed"})
			}
			return nil
		})
		if err != nil {
			return fmt.Errorf("every change was made, but the agent %w", err)
		}
		if _, resolves := t.plugin.(plugins.Resolver); checksItself(t.plugin) && !resolves { // its names cannot be compared
			missing = slices.DeleteFunc(missing, func(m proto.Module) bool { return planned[m.Name] != "" })
		}
		for k := range missing {
			missing[k].File, missing[k].Reason = nil, "It is not in the list, or has another version there"
		}
		if wrong := append(missing, left...); len(wrong) > 0 {
			u.otherFailures = append(u.otherFailures, proto.Group{Type: t.plugin.Type(), Modules: wrong})
			return fmt.Errorf("the plugin %s reported success, but its list is not the goal: it did not %s %s", t.plugin.Type(), wrong[0].Action, wrong[0].Name)
		}
	}
	return nil
}
