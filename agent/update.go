package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"sm-agent/fsstate"
	"sm-agent/internal/text"
	"sm-agent/plugins"
	"sm-agent/proto"
)

const (
	// maxReason bounds what a plugin can put into a report.
	maxReason = 2048
	// maxBatchReasons is how many modules of a failed batch repeat its reason.
	maxBatchReasons = 16
)

// update is the work of an update, or of a sync's plan. It stops at the first
// failure, so the modules that are done are always the first ones.
type update struct {
	*task
	groups []group
	done   int // modules, counted through all groups
	// unfinalized are the types whose finalize failed.
	unfinalized []string
}

// group is a group of the request, ready for its plugin.
type group struct {
	*proto.Group
	plugin  plugins.Plugin
	changes []plugins.Change
	first   int // the changes before it were made by an earlier run
}

// newUpdate finds the plugin of each group, before anything is changed. It
// returns an update even with an error.
func (t *task) newUpdate() (*update, error) {
	u := &update{task: t}
	if t.job.committed && t.op.Kind == proto.KindUpdate {
		u.done, _ = t.progress(t.job.number)
		u.done = max(u.done, t.record.Done)
	}
	for _, m := range modules(t.op.Groups) {
		m.Reason = ""
	}
	for i := range t.op.Groups {
		g := group{Group: &t.op.Groups[i]}
		var err error
		if g.plugin, err = t.set.Lookup(g.Type); err != nil {
			g.Type = cmp.Or(g.Type, proto.DefaultType)
			blame(g.Modules, err)
			return u, err
		}
		if g.Type == "" {
			g.Type = g.plugin.Type()
		}
		g.changes = make([]plugins.Change, len(g.Modules))
		for k, m := range g.Modules {
			g.changes[k] = plugins.Change{Action: m.Action, Name: m.Name, Version: m.Version}
		}
		u.groups = append(u.groups, g)
	}
	if u.skip(u.done); t.record.Phase == fsstate.Switching {
		return u, u.afterSwitch()
	}
	return u, nil
}

// skip takes the first n modules as done.
func (u *update) skip(n int) {
	u.done = n
	for i := range u.groups {
		u.groups[i].first = min(n, len(u.groups[i].changes))
		n -= u.groups[i].first
	}
}

// download fetches every file. A failure here has changed nothing.
func (u *update) download(ctx context.Context) error {
	for _, g := range u.groups {
		for i, m := range g.Modules {
			if m.File == nil || i < g.first {
				continue
			}
			if !u.job.committed { // else nothing may come between its two halves
				u.leaveDevice()
			}
			path, err := u.cfg.Fetcher.Fetch(ctx, Download{About: u.moduleEvent("", g, i), File: m.File, Signed: g.plugin.Type() == plugins.AgentName})
			if ctx.Err() != nil {
				return context.Cause(ctx)
			} else if err != nil {
				blame(g.Modules[i:i+1], err)
				return fmt.Errorf("could not download %s: %w", m.Name, err)
			}
			g.changes[i].File = path
		}
	}
	return nil
}

// install prepares each plugin, applies the groups in order, and finalizes each
// plugin that was prepared, after a failure too.
func (u *update) install() (err error) {
	u.saveProgress()
	var prepared []plugins.Plugin
	for _, g := range u.groups {
		if slices.ContainsFunc(prepared, func(p plugins.Plugin) bool { return p.Type() == g.plugin.Type() }) {
			continue
		}
		if err = u.step("prepare", g.plugin, g.plugin.Prepare); err != nil {
			break
		}
		prepared = append(prepared, g.plugin)
	}
	for i := 0; i < len(u.groups) && err == nil; i++ {
		err = u.apply(u.groups[i])
	}
	staged := errors.Is(err, ErrStaged)
	if staged {
		err = nil
	}
	for _, p := range prepared {
		if failure := u.step("finalize", p, p.Finalize); failure != nil {
			u.unfinalized = append(u.unfinalized, p.Type())
			err = also(err, failure)
		}
	}
	if staged && err == nil {
		return u.switchOver()
	}
	return err
}

func (u *update) step(name string, p plugins.Plugin, step func(context.Context, plugins.Call) error) error {
	if err := u.change(func(ctx context.Context) error { return step(ctx, u.call) }); err != nil {
		return fmt.Errorf("could not %s %s: %w", name, p.Type(), err)
	}
	return nil
}

// change makes a call that may change the device. Only its time-out stops it.
func (u *update) change(call func(context.Context) error) error {
	if u.lists.Err() != nil {
		return errStopping
	}
	return u.callPlugin(context.Background(), call)
}

func (u *update) apply(g group) error {
	todo := g.changes[g.first:]
	batcher, batch := g.plugin.(plugins.Batcher)
	if batch && len(todo) > 1 {
		u.cfg.Observe(u.batchEvent(g))
		err := u.change(func(ctx context.Context) error { return batcher.ApplyAll(ctx, u.call, todo) })
		if !errors.Is(err, plugins.ErrNoBatch) {
			return u.applied(g, g.first, len(g.changes), err)
		}
		batch = false
	}
	for i := g.first; i < len(g.changes); i++ {
		u.cfg.Observe(u.moduleEvent(proto.ModuleStarted, g, i))
		err := plugins.ErrNoBatch
		if batch {
			err = u.change(func(ctx context.Context) error { return batcher.ApplyAll(ctx, u.call, todo) })
		}
		if errors.Is(err, plugins.ErrNoBatch) {
			err = u.change(func(ctx context.Context) error { return g.plugin.Apply(ctx, u.call, g.changes[i]) })
		}
		if err := u.applied(g, i, i+1, err); err != nil {
			return err
		}
	}
	return nil
}

// applied notes the outcome of one call, for the modules from first to before end.
func (u *update) applied(g group, first, end int, err error) error {
	if err == nil {
		u.done += end - first
		u.saveProgress()
		for i := first; i < end; i++ {
			u.cfg.Observe(u.moduleEvent(proto.ModuleSucceeded, g, i))
		}
		return nil
	} else if errors.Is(err, ErrStaged) {
		return err
	}
	blame(g.Modules[first:end], err)
	for i := first; i < end; i++ {
		u.cfg.Observe(u.moduleEvent(proto.ModuleFailed, g, i))
	}
	if m := g.Modules[first]; end-first == 1 {
		return fmt.Errorf("could not %s %s: %w", m.Action, m.Name, err)
	}
	return fmt.Errorf("could not apply the %d modules of type %s: %w", end-first, g.plugin.Type(), err)
}

// blame gives modules the reason of their failure.
func blame(failed []proto.Module, err error) {
	reason := text.Cut(err.Error(), maxReason)
	for i := range failed {
		if i == maxBatchReasons {
			reason = "Failed with the modules before it"
		}
		failed[i].Reason = reason
	}
}

// failures lists what was not done, if the update ended with an error.
func (u *update) failures(err error) []proto.Group {
	if err == nil {
		return nil
	}
	var failures []proto.Group
	skip := u.done
	for _, g := range u.op.Groups {
		done := min(skip, len(g.Modules))
		if skip -= done; done == len(g.Modules) {
			continue
		}
		failed := g.Modules[done:]
		for i := range failed {
			if failed[i].File = nil; failed[i].Reason == "" {
				failed[i].Reason = proto.Skipped
			}
		}
		failures = append(failures, proto.Group{Type: g.Type, Modules: failed})
	}
	for _, typ := range u.unfinalized {
		if !slices.ContainsFunc(failures, func(g proto.Group) bool { return g.Type == typ }) {
			failures = append(failures, proto.Group{Type: typ})
		}
	}
	return failures
}

func (u *update) moduleEvent(typ proto.EventType, g group, i int) proto.Event {
	m := &g.Modules[i]
	event := u.job.event(typ, m.Reason)
	event.SoftwareType, event.Name, event.Version, event.Action = g.plugin.Type(), m.Name, m.Version, m.Action
	return event
}

func (u *update) batchEvent(g group) proto.Event {
	event := u.job.event(proto.BatchStarted, fmt.Sprintf("modules: %d", len(g.changes)-g.first))
	event.SoftwareType = g.plugin.Type()
	return event
}

// also adds a second failure to a first, which may be nil.
func also(first, second error) error {
	if first == nil {
		return second
	}
	return fmt.Errorf("%w; also, %w", first, second)
}
