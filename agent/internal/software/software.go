// Package software has the handlers of the kinds list, update and sync. They drive the plugins.
package software

import (
	"context"
	"errors"
	"sync/atomic"

	"sm-agent/agent/internal/engine"
	"sm-agent/internal/logx"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// Manager is what the handlers share. The engine gives the device to one of them at a time.
type Manager struct {
	Plugins *plugins.Finder
	Self    Self

	found atomic.Pointer[plugins.Set] // nil until the first search has ended
}

// Handlers returns one for each kind.
func (m *Manager) Handlers() []engine.Handler {
	return []engine.Handler{listHandler{m}, changeHandler{m, proto.KindUpdate}, changeHandler{m, proto.KindSync}}
}

// Types returns the software types, as last found.
func (m *Manager) Types() []string {
	if set := m.found.Load(); set != nil {
		return set.Types()
	}
	return nil
}

// Validate has nothing to add to proto.Operation.Validate.
func (*Manager) Validate(*proto.Operation) error { return nil }

// findPlugins searches anew, since an operation may have installed or removed one.
func (m *Manager) findPlugins(ctx context.Context, policy engine.Policy) *plugins.Set {
	set := m.Plugins.Find(ctx, policy.PluginTimeout)
	m.found.Store(set)
	return set
}

type listHandler struct{ *Manager }

func (listHandler) Traits() engine.Traits {
	return engine.Traits{Kind: proto.KindList, Access: engine.Reads}
}

// Start lets each built-in plugin undo what a power cut left half done, and finds the others.
func (h listHandler) Start(ctx context.Context, policy engine.Policy) {
	for _, p := range h.Plugins.Builtin {
		if r, ok := p.(plugins.Recoverer); ok {
			if err := engine.WithTimeout(context.WithoutCancel(ctx), policy.PluginTimeout, r.Recover); err != nil {
				logx.Errorf("could not recover %s: %v", p.Type(), err)
			}
		}
	}
	h.findPlugins(ctx, policy)
}

// Run has nothing to do, since Finish adds the list to every result.
func (listHandler) Run(context.Context, *engine.Task) (proto.Result, error) {
	return proto.Result{}, nil
}

type changeHandler struct {
	*Manager
	kind proto.Kind
}

func (h changeHandler) Traits() engine.Traits {
	return engine.Traits{Kind: h.kind, Access: engine.Changes, Downloads: true, Software: true, Trials: []string{agentTrial}}
}

// Resume is Run, which starts from the task's checkpoint.
func (h changeHandler) Resume(ctx context.Context, t *engine.Task) (proto.Result, error) {
	return h.Run(ctx, t)
}

// Run makes a sync into an update, and does that.
func (h changeHandler) Run(ctx context.Context, t *engine.Task) (result proto.Result, err error) {
	u := &update{session: h.newSession(ctx, t), self: h.Self, op: t.Operation()}
	if h.kind == proto.KindSync {
		if u.goal, err = u.goalOf(u.op); err == nil {
			u.op.Groups, err = u.plan(ctx)
		}
		if err != nil {
			return result, err
		} else if u.op.DryRun {
			return proto.Result{Plan: withoutFiles(u.op)}, nil
		}
	}

	err = u.run(ctx)
	if !errors.Is(err, engine.ErrOnTrial) && !errors.Is(err, engine.ErrStopping) {
		u.supersede(ctx)
	}
	return proto.Result{Failures: u.failures(err), Effects: u.effects}, err
}

// session is one task's use of the plugins.
type session struct {
	task *engine.Task
	set  *plugins.Set
	call plugins.Call
}

func (m *Manager) newSession(ctx context.Context, t *engine.Task) session {
	call := plugins.Call{Log: t.Log(), Exact: t.Operation().Kind == proto.KindSync, Operation: t.Number(), Allow: m.Plugins.Allow}
	call.Timeout = t.Policy().PluginTimeout
	call.Allow.Removals = call.Allow.Removals || t.Operation().AllowRemovals
	return session{task: t, set: m.findPlugins(ctx, t.Policy()), call: call}
}

// callPlugin makes one call of a plugin, under the time-out.
func (s *session) callPlugin(ctx context.Context, call func(context.Context) error) error {
	return s.task.Call(ctx, s.task.Policy().PluginTimeout, call)
}
