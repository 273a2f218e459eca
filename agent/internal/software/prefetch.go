package software

import (
	"context"
	"slices"

	"sm-agent/agent/internal/engine"
	"sm-agent/internal/logx"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// prefetch lets each package manager download for an update that has to wait. The task
// has the device meanwhile, so no other operation runs that package manager.
func (u *update) prefetch(ctx context.Context) error {
	fetchers := slices.DeleteFunc(u.plugins(), func(p plugins.Plugin) bool {
		_, ok := p.(plugins.Prefetcher)
		return !ok
	})
	if len(fetchers) == 0 {
		return nil
	}
	return u.task.Prefetch(ctx, func(ctx context.Context) {
		for _, p := range fetchers {
			call := u.callFor(p)
			call.OnNote = nil
			err := u.callPlugin(ctx, func(ctx context.Context) error { return p.(plugins.Prefetcher).Prefetch(ctx, call) })
			if err != nil && ctx.Err() == nil {
				// It may still work when its time comes, for instance once an earlier update has added a repository.
				logx.Warnf("not all packages of %v could be fetched beforehand: %v", u.op, err)
			}
		}
	})
}

// release has each package manager delete what it has downloaded for an operation that has ended.
func (m *Manager) release(ctx context.Context, s *session) {
	for _, p := range m.Plugins.Builtin {
		if fetcher, ok := p.(plugins.Prefetcher); ok {
			_ = s.callPlugin(ctx, func(ctx context.Context) error { // it returns no error
				fetcher.Release(ctx, s.call)
				return nil
			})
		}
	}
}

// Finish also deletes what the package managers have downloaded. It is called for an update that was cancelled or interrupted too.
func (h changeHandler) Finish(ctx context.Context, t *engine.Task, result *proto.Result) error {
	s := h.newSession(ctx, t)
	h.release(ctx, &s)
	return h.addList(ctx, &s, result)
}
