package fleet

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"sm-agent/agent"
	"sm-agent/internal/logx"
	"sm-agent/proto"
	"sm-agent/proto/ddi"
)

// held is an action that the engine has.
type held struct {
	*agent.OperationStatus
	key
	// postponed says that the server is to be asked again between its download and its install.
	postponed bool
}

// holding returns the actions whose result the server is yet to get.
func (t *talk) holding() (all []held) {
	for _, op := range t.host.Engine.Status().Operations {
		if op.Front == name && !op.Withdrawn && (t.closed == nil || t.closed.id != op.ID) {
			k, postponed := keyOf(op.ID)
			all = append(all, held{&op, k, postponed})
		}
	}
	return all
}

// find returns nil for an operation of which the server is to hear no more.
func (t *talk) find(id proto.ID) *held {
	for _, h := range t.holding() {
		if h.ID == id {
			return &h
		}
	}
	return nil
}

// awaitsServer reports whether an action has its files, and the server has not been asked about it since.
func (t *talk) awaitsServer() bool {
	for _, h := range t.holding() {
		if h.postponed && h.NeedsRelease && t.postponed != string(h.id(string(ddi.Downloaded))) {
			return true
		}
	}
	return false
}

// act does what the last poll's answer asks for.
func (t *talk) act(ctx context.Context) error {
	var refused error
	if t.undecided = t.base.Cancel != 0; t.base.WantsAttributes || !t.introduced {
		refused = t.send(ctx, http.MethodPut, t.at("/configData"), ddi.MarshalAttributes(t.host.Version, arch))
		if unacceptable(refused) {
			logx.Warnf("%s: the attributes are refused: %v", name, refused)
			refused = nil
		}
		if t.introduced = refused == nil; overloaded(refused) {
			return refused
		}
	}
	if t.base.Cancel != 0 {
		return cmp.Or(t.cancel(ctx, t.base.Cancel), refused)
	} else if refused != nil && t.base.WantsAttributes {
		return refused // the server may choose a file by them
	}
	err := t.dropAbandoned(ctx)
	if err == nil && t.base.Deployment != 0 {
		err = t.deploy(ctx, t.base.Deployment)
	}
	return cmp.Or(err, refused)
}

// fetch returns nil if the server no longer has the action.
func (t *talk) fetch(ctx context.Context, action int64) (*ddi.Deployment, error) {
	_, body, err := t.call(ctx, request{method: http.MethodGet, url: t.at(fmt.Sprintf("/deploymentBase/%d", action))})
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
		return nil, t.invalidResponse(err)
	}
	return d, nil
}

func (t *talk) deploy(ctx context.Context, action int64) error {
	d, err := t.fetch(ctx, action)
	if d == nil {
		return err
	}
	return t.take(ctx, key{action, d.Content}, d)
}

// take hands an action to the engine, unless that has it or has had it.
func (t *talk) take(ctx context.Context, k key, d *ddi.Deployment) error {
	for _, h := range t.holding() {
		if h.key == k {
			return t.follow(ctx, h, d)
		} else if h.action == k.action {
			t.withdraw(h, "now has other content")
		}
	}
	if r := t.earlierResult(func(other key) bool { return other == k }); r != nil {
		logx.Infof("%s: action %d has been run before: it is answered, and not run again", name, k.action)
		return t.close(ctx, k.action, ddi.Closing(r))
	}
	if d.Operation.ID = k.id(""); d.Invalid == nil && d.SkipDownload {
		return t.postpone(ctx, k, ddi.Scheduled, "Waiting for the server to allow the download")
	} else if d.SkipUpdate || d.Windowed { // the window may close during the download
		// It may be withdrawn and come again, which the engine must not take for a repeat.
		d.Operation.ID, d.Operation.Schedule.Trigger, t.postponed = k.id(":"+rand.Text()[:6]), true, ""
	}
	_, err := t.port.Submit(agent.Request{Operation: d.Operation, Invalid: d.Invalid})
	if err == nil {
		t.rushes = 0
	}
	return err
}

// follow lets a postponed action install, if its files are there and the server now allows it.
func (t *talk) follow(ctx context.Context, h held, d *ddi.Deployment) error {
	switch {
	case !h.postponed || !h.NeedsRelease:
		return nil
	case d.SkipUpdate || t.host.Engine.Status().Manual: // in manual mode the release is the controller's
		return t.postpone(ctx, h.key, ddi.Downloaded, "Downloaded, and waiting for leave to install")
	}
	return t.host.Engine.Release(h.Number)
}

// postpone says once how far an action has come that is held back.
func (t *talk) postpone(ctx context.Context, k key, execution ddi.Execution, detail string) error {
	said := string(k.id(string(execution)))
	if said == t.postponed {
		return nil
	}
	err := t.feedback(ctx, "deploymentBase", k.action, ddi.Feedback{Execution: execution, Details: []string{detail}})
	if err == nil {
		t.postponed = said
		t.lookAgain() // this ends an action that was only to download
	}
	return err
}

// dropAbandoned stops what the server has ended without a cancellation. A
// postponed action also gives way to another, which it would hold up. While an
// action is linked, only those ahead of it are asked about; of a new one, only the
// first, since a server may link many in a row and each that is dropped brings a poll.
func (t *talk) dropAbandoned(ctx context.Context) error {
	all := t.holding()
	linked := slices.IndexFunc(all, func(h held) bool { return h.action == t.base.Deployment })
	for i, h := range all {
		switch {
		case h.action == t.base.Deployment, h.State == agent.Unsent, h.State == agent.Installing:
		case h.postponed:
			t.withdraw(h, "is no longer offered")
		case t.base.Deployment == 0, i < linked, i == 0:
			if d, err := t.fetch(ctx, h.action); err != nil {
				return err
			} else if d == nil {
				t.withdraw(h, "has ended on the server")
			}
		}
	}
	return nil
}

func (t *talk) withdraw(h held, why string) {
	if t.host.Engine.Cancel(h.Number) == nil {
		logx.Infof("%s: action %d %s, and is dropped", name, h.action, why)
		t.port.Withdraw(h.ID)
	}
}

// cancel stops an action, and tells the server whether that was in time.
func (t *talk) cancel(ctx context.Context, action int64) error {
	if _, _, err := t.call(ctx, request{method: http.MethodGet, url: t.at(fmt.Sprintf("/cancelAction/%d", action))}); err != nil {
		if t.undecided = !gone(err); t.undecided {
			return err
		}
		return nil
	}
	ran, late := t.earlierResult(func(k key) bool { return k.action == action }), false
	for _, h := range t.holding() {
		if h.action != action {
			continue
		}
		ran = nil
		switch err := t.host.Engine.Cancel(h.Number); {
		case err == nil:
			t.port.Withdraw(h.ID)
		case errors.Is(err, agent.ErrUnknown):
			if r := t.host.Engine.Result(h.Number); r != nil && r.Result.Untouched {
				t.port.Withdraw(h.ID)
			} else {
				late = true
			}
		case !errors.Is(err, agent.ErrTooLate):
			return err // it will not install while this agent runs, and is confirmed once that is stored
		case h.State != agent.Installing:
			return nil // its result, which is near, will tell
		default:
			late = true
		}
	}
	answer := ddi.Feedback{Execution: ddi.Closed}
	if late || ran != nil {
		answer = ddi.Feedback{Execution: ddi.Rejected, Details: []string{"Too late: the action has been carried out, or is installing"}}
	}
	err := t.feedback(ctx, "cancelAction", action, answer)
	if t.undecided = err != nil; err == nil && ran != nil {
		err = t.close(ctx, action, ddi.Closing(ran))
	}
	return err
}
