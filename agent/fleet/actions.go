package fleet

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"slices"

	"sm-agent/agent"
	"sm-agent/internal/logx"
	"sm-agent/proto"
	"sm-agent/proto/ddi"
)

// activeAction is an action that the engine has.
type activeAction struct {
	*agent.OperationStatus
	key
	// postponed means that the server must be asked again between the download and the install.
	postponed bool
}

// activeActions returns the actions whose result the server does not have yet.
func (s *session) activeActions() (all []activeAction) {
	for _, op := range s.host.Engine.Status().Operations {
		if op.Front == name && !op.Withdrawn && (s.closed == nil || s.closed.id != op.ID) {
			k, postponed := keyOf(op.ID)
			all = append(all, activeAction{&op, k, postponed})
		}
	}
	return all
}

// find returns nil for an operation that needs no more feedback.
func (s *session) find(id proto.ID) *activeAction {
	for _, a := range s.activeActions() {
		if a.ID == id {
			return &a
		}
	}
	return nil
}

// awaitsServer reports whether an action has its files, and the server has not been asked about it since.
func (s *session) awaitsServer() bool {
	for _, a := range s.activeActions() {
		if a.postponed && a.NeedsRelease && s.lastPostponed != string(a.id(string(ddi.Downloaded))) {
			return true
		}
	}
	return false
}

// act does what the last poll's answer asks for.
func (s *session) act(ctx context.Context) error {
	var attributesErr error
	if s.cancelPending = s.base.Cancel != 0; s.base.WantsAttributes || s.sentAttributes == nil {
		if attributesErr = s.sendAttributes(ctx); overloaded(attributesErr) {
			return attributesErr
		}
	}
	if s.base.Cancel != 0 {
		return cmp.Or(s.cancel(ctx, s.base.Cancel), attributesErr)
	} else if attributesErr != nil && s.base.WantsAttributes {
		return attributesErr // the server may need the attributes to choose a file
	}
	err := s.dropAbandoned(ctx)
	if err == nil && s.base.Deployment != 0 {
		err = s.deploy(ctx, s.base.Deployment)
	} else if err == nil && s.base.Confirmation != 0 {
		err = s.offerOrConfirm(ctx, s.base.Confirmation)
	}
	return cmp.Or(err, attributesErr)
}

// fetch returns nil if the server no longer has the action.
func (s *session) fetch(ctx context.Context, resource string, action int64) (*ddi.Deployment, error) {
	_, body, err := s.call(ctx, request{method: http.MethodGet, url: s.actionURL(resource, action)})
	switch {
	case gone(err):
		return nil, nil
	case err != nil:
		return nil, err
	case len(body) > proto.MaxRequestBytes:
		return &ddi.Deployment{Operation: proto.Operation{Kind: proto.KindUpdate}, Invalid: proto.ErrTooLarge}, nil
	}
	d, err := ddi.ParseDeployment(body)
	if err != nil {
		return nil, s.invalidResponse(err)
	} else if !s.settings.DirectLinks {
		d.MoveLinks(s.server.String(), s.deviceID)
	}
	return d, nil
}

func (s *session) deploy(ctx context.Context, action int64) error {
	d, err := s.fetch(ctx, deploymentBase, action)
	if d == nil {
		return err
	}
	return s.submit(ctx, key{action, d.Content}, d)
}

// submit gives an action to the engine, unless the engine has it or has run it.
func (s *session) submit(ctx context.Context, k key, d *ddi.Deployment) error {
	for _, a := range s.activeActions() {
		if a.key == k {
			return s.releaseIfAllowed(ctx, a, d)
		} else if a.action == k.action {
			s.withdraw(a, "now has other content")
		}
	}
	if r := s.earlierResult(k); r != nil {
		logx.Infof("%s: action %d has been run before: it is answered, and not run again", name, k.action)
		return s.feedback(ctx, deploymentBase, k.action, ddi.Closing(r))
	}
	if d.Operation.ID = k.id(""); d.Invalid == nil && d.SkipDownload {
		return s.postpone(ctx, k, ddi.Scheduled, "Waiting for the server to allow the download")
	} else if d.SkipUpdate || d.Windowed { // the window may close during the download
		// The action may be withdrawn and come again. A random suffix keeps the engine from treating that as a repeat.
		d.Operation.ID, d.Operation.Schedule.Trigger, s.lastPostponed = k.id(":"+rand.Text()[:6]), true, ""
	}
	_, err := s.port.Submit(agent.Request{Operation: d.Operation, Invalid: d.Invalid})
	if err == nil {
		s.fastPolls = 0
	}
	return err
}

// releaseIfAllowed lets a postponed action install, if its files are downloaded and the server now allows it.
func (s *session) releaseIfAllowed(ctx context.Context, a activeAction, d *ddi.Deployment) error {
	switch {
	case !a.postponed || !a.NeedsRelease:
		return nil
	case d.SkipUpdate || s.host.Engine.Status().Manual: // in manual mode only the controller releases it
		return s.postpone(ctx, a.key, ddi.Downloaded, "Downloaded, and waiting for permission to install")
	}
	return s.host.Engine.Release(a.Number)
}

// postpone reports, once, how far a postponed action has come.
func (s *session) postpone(ctx context.Context, k key, execution ddi.Execution, detail string) error {
	id := string(k.id(string(execution)))
	if id == s.lastPostponed {
		return nil
	}
	err := s.feedback(ctx, deploymentBase, k.action, ddi.Feedback{Execution: execution, Details: []string{detail}})
	if err == nil {
		s.lastPostponed = id
		s.pollNow() // this ends an action that was only to download
	}
	return err
}

// dropAbandoned stops the actions that the server has ended without a cancellation. It also drops a postponed action that would delay
// another. While an action is linked, it checks only the actions ahead of that one. If the linked action is new, it checks only the
// first, because a server may link many in a row, and each dropped action causes another poll.
func (s *session) dropAbandoned(ctx context.Context) error {
	all, offered := s.activeActions(), cmp.Or(s.base.Deployment, s.base.Confirmation)
	linked := slices.IndexFunc(all, func(a activeAction) bool { return a.action == offered })
	for i, a := range all {
		switch {
		case a.action == offered, a.State == agent.Unsent, a.State == agent.Installing:
		case a.postponed:
			s.withdraw(a, "is no longer offered")
		case offered == 0, i < linked, i == 0:
			d, err := s.fetch(ctx, deploymentBase, a.action)
			if d == nil && err == nil && (s.sawConfirmation || s.host.Engine.Status().Manual) {
				d, err = s.fetch(ctx, confirmationBase, a.action)
			}
			if err != nil {
				return err
			} else if d == nil {
				s.withdraw(a, "has ended on the server")
			}
		}
	}
	return nil
}

func (s *session) withdraw(a activeAction, why string) {
	if s.host.Engine.Cancel(a.Number) == nil {
		logx.Infof("%s: action %d %s, and is dropped", name, a.action, why)
		s.silence(a.ID)
	}
}

// silence keeps the engine from delivering an operation's result.
func (s *session) silence(id proto.ID) {
	s.port.Withdraw(id)
	s.locked(func() { delete(s.begun, id) })
}

// cancel stops an action, and tells the server whether that was in time.
func (s *session) cancel(ctx context.Context, action int64) error {
	if _, _, err := s.call(ctx, request{method: http.MethodGet, url: s.actionURL(cancelAction, action)}); err != nil {
		if s.cancelPending = !gone(err); s.cancelPending {
			return err
		}
		return nil
	}
	ran, late := s.earlierResult(key{action: action}), false
	if ran != nil && ran.Untouched {
		ran = nil // it was denied, or failed before it had changed anything
	}
	for _, a := range s.activeActions() {
		if a.action != action {
			continue
		}
		ran = nil
		switch err := s.host.Engine.Cancel(a.Number); {
		case err == nil:
			s.silence(a.ID)
		case errors.Is(err, agent.ErrUnknown):
			if r := s.host.Engine.Result(a.Number); r != nil && r.Result.Untouched {
				s.silence(a.ID)
			} else {
				late = true
			}
		case !errors.Is(err, agent.ErrTooLate):
			return err // it will not install while this agent runs; the cancellation is confirmed once it is stored
		case a.State != agent.Installing:
			return nil // its result will come soon, and decides the answer
		default:
			late = true
		}
	}
	answer := ddi.Feedback{Execution: ddi.Closed}
	if late || ran != nil {
		answer = ddi.Feedback{Execution: ddi.Rejected, Details: []string{"Too late: the action has been carried out, or is installing"}}
	}
	err := s.feedback(ctx, cancelAction, action, answer)
	if s.cancelPending = err != nil; err == nil && ran != nil {
		err = s.feedback(ctx, deploymentBase, action, ddi.Closing(ran))
	}
	return err
}
