package software

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"sm-agent/agent/internal/engine"
	"sm-agent/internal/jsonx"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// update is the work of an update, or of a sync's plan. It stops at the first
// failure, so the modules that are done are always the first ones.
type update struct {
	session
	self   Self
	op     *proto.Operation
	goal   []target // of a sync
	groups []*group
	calls  map[string]plugins.Call // by type
	done   int                     // modules, counted through all groups
	// otherFailures are those that no module's call has reported.
	otherFailures []proto.Group
	effects       proto.Effects
}

// group is a group of the request, ready for its plugin.
type group struct {
	*proto.Group
	plugin  plugins.Plugin
	changes []plugins.Change
	next    int // the changes before it have been made
	tried   int // the changes before it have been given to the plugin
}

func (u *update) run(ctx context.Context) error {
	u.effects = proto.ReadEffects(jsonx.Root(u.task.Checkpoint()))
	if u.op.Kind == proto.KindUpdate {
		u.done = int(min(jsonx.Root(u.task.Checkpoint()).Int("done"), proto.MaxModules))
	}
	if err := u.findGroups(); err != nil {
		return err
	}
	if u.skip(u.done); u.task.Trial() == agentTrial {
		// With nothing left, the record stays as it is, so that a power cut cannot make a failure of it.
		if err := u.afterTrial(); err != nil || len(u.groups) == 0 {
			return err
		}
	}
	if err := u.download(ctx); err != nil {
		return err
	}
	if err := u.prefetch(ctx); err != nil {
		return err
	}
	if err := u.task.Permit(ctx); err != nil {
		return err
	}
	if err := u.install(ctx); err != nil {
		return err
	}
	return u.checkGoal(ctx)
}

func (u *update) checkpoint() []byte {
	return jsonx.Marshal(func(w *jsonx.Writer) {
		w.Int("done", int64(u.done))
		u.effects.WriteEffects(w)
	})
}

// findGroups finds the plugin of each group, before anything is changed.
func (u *update) findGroups() (err error) {
	for _, m := range u.op.Modules() {
		m.Reason = ""
	}
	for i := range u.op.Groups {
		g := &group{Group: &u.op.Groups[i]}
		if g.plugin, err = u.set.Lookup(g.Type); err != nil {
			g.Type = cmp.Or(g.Type, proto.DefaultType)
			setReasons(g.Modules, err)
			return err
		}
		g.Type = cmp.Or(g.Type, g.plugin.Type())
		g.changes = make([]plugins.Change, len(g.Modules))
		for k, m := range g.Modules {
			g.changes[k] = plugins.Change{Action: m.Action, Name: m.Name, Version: m.Version}
		}
		u.groups = append(u.groups, g)
	}
	return nil
}

// skip takes the first n modules as done.
func (u *update) skip(n int) {
	u.done = n
	for _, g := range u.groups {
		g.next = min(n, len(g.changes))
		g.tried = g.next
		n -= g.next
	}
}

// download fetches every file that is still needed.
func (u *update) download(ctx context.Context) error {
	for _, g := range u.groups {
		for i, m := range g.Modules {
			if m.File == nil || i < g.next {
				continue
			}
			about := u.moduleEvent("", g.plugin.Type(), &m)
			path, err := u.task.Fetch(ctx, engine.Download{About: about, File: m.File, Signed: g.plugin.Type() == plugins.AgentName})
			if err != nil {
				setReasons(g.Modules[i:i+1], err)
				return fmt.Errorf("could not download %s: %w", m.Name, err)
			}
			g.changes[i].File = path
		}
	}
	return nil
}

// plugins returns the plugin of each group, once.
func (u *update) plugins() (all []plugins.Plugin) {
	for _, g := range u.groups {
		if !slices.ContainsFunc(all, func(p plugins.Plugin) bool { return p.Type() == g.plugin.Type() }) {
			all = append(all, g.plugin)
		}
	}
	return all
}

// changesOf joins a part of each of a plugin's groups.
func (u *update) changesOf(p plugins.Plugin, part func(*group) []plugins.Change) (changes []plugins.Change) {
	for _, g := range u.groups {
		if g.plugin.Type() == p.Type() {
			changes = append(changes, part(g)...)
		}
	}
	return changes
}

// callFor describes the update to one of its plugins.
func (u *update) callFor(p plugins.Plugin) plugins.Call {
	call := u.call
	call.Changes, call.OnNote = u.changesOf(p, func(g *group) []plugins.Change { return g.changes[g.next:] }), u.note
	return call
}

// install prepares each plugin, applies the groups in order, and finalizes each
// plugin that was prepared, after a failure too.
func (u *update) install(ctx context.Context) (err error) {
	all := u.plugins()
	before, prepared := make([]versions, len(all)), all[:0]
	u.calls = map[string]plugins.Call{}
	for i, p := range all {
		u.calls[p.Type()] = u.callFor(p)
		if before[i], err = u.snapshot(ctx, p); err != nil {
			break
		} else if err = u.step(ctx, "prepare", p, p.Prepare); err != nil {
			break
		}
		prepared = all[:i+1]
	}
	for i := 0; i < len(u.groups) && err == nil; i++ {
		err = u.applyGroup(ctx, u.groups[i])
	}
	staged := errors.Is(err, ErrStaged)
	if staged {
		err = nil
	}
	for _, p := range prepared {
		if failure := u.step(ctx, "finalize", p, p.Finalize); failure != nil {
			u.otherFailures = append(u.otherFailures, proto.Group{Type: p.Type()})
			err = also(err, failure)
		}
	}
	for i, complete := 0, err == nil; i < len(all); i++ {
		if before[i] == nil {
			continue
		}
		// After a failure, Finish reports a list that cannot be made.
		if failure := u.review(ctx, all[i], before[i], complete); failure != nil && complete {
			err = also(err, failure)
		}
	}
	if staged && err == nil {
		return u.beginTrial()
	}
	return err
}

func (u *update) step(ctx context.Context, name string, p plugins.Plugin, step func(context.Context, plugins.Call) error) error {
	if err := u.change(ctx, func(ctx context.Context) error { return step(ctx, u.calls[p.Type()]) }); err != nil {
		return fmt.Errorf("could not %s %s: %w", name, p.Type(), err)
	}
	return nil
}

// change makes a call that may change the device. Once it has begun, only its time-out stops it.
func (u *update) change(ctx context.Context, call func(context.Context) error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return u.callPlugin(context.WithoutCancel(ctx), call)
}

// applyGroup looks at the list between the installs and the removals of a sync. A built-in
// package manager gets them together, so that it can check the whole before it changes anything.
func (u *update) applyGroup(ctx context.Context, g *group) error {
	removals := slices.IndexFunc(g.changes, func(c plugins.Change) bool { return c.Action == proto.Remove })
	if u.op.Kind == proto.KindSync && removals > 0 && !checksItself(g.plugin) {
		if err := u.apply(ctx, g, removals); err != nil {
			return err
		} else if err := u.skipRemoved(ctx, g); err != nil {
			return err
		}
	}
	return u.apply(ctx, g, len(g.changes))
}

// apply makes the changes of a group up to end: as one batch, or else one by one.
func (u *update) apply(ctx context.Context, g *group, end int) error {
	batcher, batches := g.plugin.(plugins.Batcher)
	call := u.calls[g.plugin.Type()]
	for g.next < end {
		todo := g.changes[g.next:end]
		if !batches {
			todo = todo[:1]
		}
		if len(todo) == 1 {
			u.emitModule(proto.ModuleStarted, g.plugin.Type(), &g.Modules[g.next])
		} else {
			event := u.task.Event(proto.BatchStarted, fmt.Sprintf("modules: %d", len(todo)))
			event.SoftwareType = g.plugin.Type()
			u.task.Emit(event)
		}
		err := plugins.ErrNoBatch
		if batches {
			err = u.change(ctx, func(ctx context.Context) error { return batcher.ApplyAll(ctx, call, todo) })
		}
		if errors.Is(err, plugins.ErrNoBatch) {
			if batches = false; len(todo) > 1 {
				continue
			}
			err = u.change(ctx, func(ctx context.Context) error { return g.plugin.Apply(ctx, call, todo[0]) })
		}
		if err := u.applied(g, len(todo), err); err != nil {
			return err
		}
	}
	return nil
}

// applied notes the outcome of one call, for the next n modules.
func (u *update) applied(g *group, n int, err error) error {
	g.tried = g.next + n
	modules, event := g.Modules[g.next:g.next+n], proto.ModuleSucceeded
	switch {
	case err == nil:
		g.next, u.done = g.next+n, u.done+n
		u.task.SaveCheckpoint(u.checkpoint())
	case errors.Is(err, ErrStaged):
		return err
	case n == 1:
		setReasons(modules, err)
		event, err = proto.ModuleFailed, fmt.Errorf("could not %s %s: %w", modules[0].Action, modules[0].Name, err)
	default:
		setReasons(modules, err)
		event, err = proto.ModuleFailed, fmt.Errorf("could not apply the %d modules of type %s: %w", n, g.plugin.Type(), err)
	}
	for i := range modules {
		u.emitModule(event, g.plugin.Type(), &modules[i])
	}
	return err
}

func (u *update) moduleEvent(typ proto.EventType, softwareType string, m *proto.Module) proto.Event {
	event := u.task.Event(typ, m.Reason)
	event.SoftwareType, event.Name, event.Version, event.Action = softwareType, m.Name, m.Version, m.Action
	return event
}

func (u *update) emitModule(typ proto.EventType, softwareType string, m *proto.Module) {
	u.task.Emit(u.moduleEvent(typ, softwareType, m))
}
