package fleet

import (
	"context"
	"slices"

	"sm-agent/agent"
	"sm-agent/proto"
	"sm-agent/proto/ddi"
)

// offerOrConfirm handles an action that hawkBit wants confirmed. In manual mode the engine gets
// it, so that the controller sees it. To let it start confirms it, and to cancel it denies it.
func (s *session) offerOrConfirm(ctx context.Context, action int64) error {
	if !s.host.Engine.Status().Manual {
		return s.confirm(ctx, action, "Confirmed by the agent, which is in automatic mode")
	}
	d, err := s.fetch(ctx, confirmationBase, action)
	if d == nil {
		return err
	}
	k := key{action, d.Content}
	if r := s.earlierResult(k); r != nil && r.Untouched {
		return nil // hawkBit goes on linking an action that has been denied
	} else if r != nil {
		return s.confirm(ctx, action, "It has been run before")
	}
	return s.submit(ctx, k, d)
}

// noteBegun records which operations have been let start. To be announced is not enough: a cancelled one is announced too.
func (f *front) noteBegun(e proto.Event) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch _, announced := f.begun[e.ID]; e.Type {
	case proto.OperationExecuting:
		f.begun[e.ID] = false
	case proto.OperationFailed:
		if !f.begun[e.ID] {
			delete(f.begun, e.ID) // no result follows if it was withdrawn
		}
	case proto.WindowWaiting:
		if announced {
			f.begun[e.ID] = true
		}
	case proto.DownloadStarted, proto.DownloadResumed, proto.DownloadFailed, proto.BatchStarted, proto.ModuleStarted:
		f.begun[e.ID] = true
	}
}

// allowedByController reports whether the controller has let the action start that waits for its confirmation.
func (s *session) allowedByController() bool {
	if s.base.Confirmation == 0 {
		return false
	}
	return slices.ContainsFunc(s.activeActions(), func(a activeAction) (begun bool) {
		s.locked(func() { begun = s.begun[a.ID] })
		begun = begun || a.NeedsRelease || a.State == agent.Downloading || a.State == agent.Installing // it may have begun in an earlier run
		return begun && a.action == s.base.Confirmation
	})
}

const byController = "Confirmed by the controller on the device"

func (s *session) sendConfirmation(ctx context.Context) error {
	if !s.allowedByController() {
		return nil
	}
	return s.confirm(ctx, s.base.Confirmation, byController)
}

func (s *session) confirm(ctx context.Context, action int64, detail string) error {
	if err := s.feedback(ctx, confirmationBase, action, ddi.Feedback{Execution: ddi.Confirmed, Details: []string{detail}}); err != nil {
		return err
	}
	if action != s.lastConfirmed { // a server that goes on asking must not cause a loop
		s.pollNow()
	}
	s.base.Confirmation, s.lastConfirmed, s.lastPostponed = 0, action, ""
	return nil
}

// closeUnconfirmed reports the end of an action whose result has been answered with 404. That is
// also hawkBit's answer until the action is confirmed, and the result must not be lost for it.
func (s *session) closeUnconfirmed(ctx context.Context, action int64, r *result) error {
	closing := ddi.Closing(&r.Result)
	if r.Untouched && !r.begun {
		return s.feedback(ctx, confirmationBase, action, ddi.Feedback{Execution: ddi.Denied, Details: closing.Details})
	}
	err := s.post(ctx, confirmationBase, action, ddi.Feedback{Execution: ddi.Confirmed, Details: []string{byController}})
	if err != nil && !gone(err) {
		return err
	}
	return s.feedback(ctx, deploymentBase, action, closing) // an operator may have confirmed it meanwhile
}
