package software

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"sm-agent/agent/internal/engine"
	"sm-agent/internal/text"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// These bound what a result says beyond its status.
const maxOtherChanges, maxNotes = 1000, 16

// note adds a sentence to the result, once.
func (u *update) note(sentence string) {
	sentence = text.Capitalise(text.Cut(text.OneLine(sentence), engine.MaxReason))
	if notes := &u.effects.Notes; len(*notes) < maxNotes && !slices.Contains(*notes, sentence) {
		*notes = append(*notes, sentence)
	}
}

// listName returns the name under which a plugin lists a module of a request.
func listName(ctx context.Context, p plugins.Plugin, name string) string {
	if resolver, ok := p.(plugins.Resolver); ok {
		return resolver.ListName(ctx, name)
	}
	return name
}

func sameVersion(p plugins.Plugin, a, b string) bool {
	resolver, ok := p.(plugins.Resolver)
	return a == b || ok && resolver.SameVersion(a, b)
}

// versions maps the installed modules of one type to their versions.
type versions map[string]string

// snapshot lists a plugin that may change other modules than it is asked to. For any other it returns nil.
func (u *update) snapshot(ctx context.Context, p plugins.Plugin) (versions, error) {
	if _, ok := p.(plugins.Resolver); !ok {
		return nil, nil
	}
	installed := versions{}
	err := u.listOf(ctx, p, func(name, version []byte) error {
		installed[string(name)] = string(version)
		return nil
	})
	if err != nil {
		return nil, listError(p.Type(), err)
	}
	return installed, nil
}

// review compares a type with how it was before Prepare, and records the changes that were not asked for.
// If the update is complete, it fails unless the last change of each module still holds: a later step may have undone it.
func (u *update) review(ctx context.Context, p plugins.Plugin, before versions, complete bool) error {
	after, err := u.snapshot(ctx, p)
	if err != nil {
		return fmt.Errorf("every change was made, but the agent %w", err)
	}
	asked := map[string]plugins.Change{}
	for _, c := range u.changesOf(p, func(g *group) []plugins.Change { return g.changes[:g.tried] }) {
		asked[listName(ctx, p, c.Name)] = c
	}
	names := maps.Clone(before)
	maps.Copy(names, after)
	for name := range asked {
		names[name] = ""
	}
	var others, undone []proto.Module
	for _, name := range slices.Sorted(maps.Keys(names)) {
		old, was := before[name]
		version, is := after[name]
		switch c, named := asked[name]; {
		case named:
			if is != (c.Action == proto.Install) || is && c.Version != "" && c.Version != "latest" && !sameVersion(p, c.Version, version) {
				undone = append(undone, proto.Module{Name: c.Name, Version: c.Version, Action: c.Action, Reason: "A later step has undone it"})
			}
		case !is:
			others = append(others, proto.Module{Name: name, Version: old, Action: proto.Remove})
		case !was || old != version:
			others = append(others, proto.Module{Name: name, Version: version, Action: proto.Install})
		}
	}
	if len(others) > maxOtherChanges {
		u.note(fmt.Sprintf("only %d of the %d other changes of type %s are listed", maxOtherChanges, len(others), p.Type()))
	}
	if len(others) > 0 {
		u.effects.OtherChanges = append(u.effects.OtherChanges, proto.Group{Type: p.Type(), Modules: others[:min(len(others), maxOtherChanges)]})
	}
	if !complete || len(undone) == 0 {
		return nil
	}
	u.otherFailures = append(u.otherFailures, proto.Group{Type: p.Type(), Modules: undone})
	return fmt.Errorf("could not %s %s: a later step of the update has undone that", undone[0].Action, undone[0].Name)
}
