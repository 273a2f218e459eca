package c8y

import (
	"context"
	"errors"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/internal/mqtt"
	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/internal/text"
	"sm-agent/proto"
	"sm-agent/proto/smartrest"
)

const progressNote = "c8y"

// progress is what is known of the 501 for the operation in flight. That must
// arrive exactly once: a second would start the next pending operation, and with
// none the final status finds nothing. A final status may be repeated, because
// nothing else is executing until it has been acknowledged.
type progress struct {
	// fresh was the cloud's oldest at freshAt, which is zero after a reconnect.
	fresh   proto.ID
	freshAt time.Time
	// tried has had a 501 that may not have arrived.
	tried proto.ID
	// executing is past its 501. It is stored.
	executing proto.ID
	// doubled says that its 501 may have been applied to an operation just like it,
	// too. That one would take every later status, so it gets the same end. It is stored.
	doubled bool
	// unplaced may still be pending, if the cloud's silence was only slowness.
	unplaced   proto.ID
	unplacedAt time.Time
}

func (p *progress) loadProgress(store *fsstate.Store) {
	note := jsonx.Root(store.Note(progressNote))
	p.executing, p.doubled = proto.ID(note.String("executing")), note.Bool("doubled")
}

// report is an agent.Sender.
func (t *talk) report(r *agent.Report) error {
	op, result := &r.Operation, r.Result
	if op.Kind == proto.KindList {
		return t.reportList(r)
	}
	interrupted := t.executing == op.ID && !r.Announced && result.Status == proto.Failed
	if err := t.announce(op, result.Status == proto.Executing); err != nil || result.Status == proto.Executing {
		return err
	}
	if !interrupted {
		lack, err := t.sendList(result.List)
		if err != nil {
			return err
		} else if lack != nil { // or the cloud would show a success beside the old list
			outcome := "Every change was made, but "
			if result.Status == proto.Failed {
				outcome = text.Cut(result.Reason, 300) + "; also, "
			}
			result = proto.Failure(outcome + lack.Error())
		}
	}
	// A status that was dropped would leave its operation executing, to take that of the next.
	final := func(r *proto.Result) mqtt.Outgoing { return t.upstream(smartrest.Status(op.Kind, r)) }
	err := t.session.PublishResult(t.ctx, &result, final)
	if err == nil && t.doubled {
		err = t.session.PublishResult(t.ctx, &result, final)
	}
	if err != nil {
		return err
	}
	t.locked(func() { t.pending.finish(digestIn(op.ID), time.Now()) })
	t.unplacedAt = time.Now()
	if interrupted {
		_, err = t.sendList(result.List)
	} else if t.declared[0] != "" {
		err = t.declare() // the update may have brought a plugin or an operation
	}
	t.outdated = t.outdated || err != nil
	return nil // the status is out, and the next message will meet the same error
}

// announce sees to it that the cloud has the operation as executing. first says
// that no earlier run of the agent can have sent its 501.
func (t *talk) announce(op *proto.Operation, first bool) error {
	if t.executing == op.ID {
		return nil
	}
	untried := (first || t.fresh == op.ID) && t.tried != op.ID
	send := untried && t.fresh == op.ID && time.Since(t.freshAt) < fresh
	if !send {
		digest := digestIn(op.ID)
		next, err := t.probe(op.Kind, digest)
		if err != nil {
			return err
		}
		if send = next == digest || next == "" && untried; next == "" && !send {
			t.unplaced = op.ID
		}
	}
	if send {
		t.tried = op.ID
		if err := t.say(smartrest.Status(op.Kind, &proto.Result{Status: proto.Executing})); err != nil {
			return err
		}
	}
	t.executing, t.doubled = op.ID, send && !untried
	note := jsonx.Marshal(func(w *jsonx.Writer) {
		w.String("executing", string(op.ID))
		w.OptBool("doubled", t.doubled)
	})
	if err := t.host.Store.SaveNote(progressNote, note); err != nil {
		logx.Warnf("%s: %v", name, err) // after a restart the cloud is asked instead
	}
	return nil
}

// probe asks the cloud which operation of a kind a 501 would now be applied to.
func (t *talk) probe(kind proto.Kind, digest string) (next string, err error) {
	t.locked(func() { t.pending.finish(digest, time.Now()) }) // so that ask forgets it, and it is heard
	defer t.locked(func() {
		t.pending.take(digest)
		t.pending.queue, t.pending.earlier, t.asking = nil, nil, true
	})
	if err := t.ask(); err != nil {
		return "", err
	}
	for began := time.Now(); ; {
		wait := silence - time.Since(began)
		t.locked(func() {
			if next = oldest(t.pending.queue, kind); next != "" {
				wait = t.pending.unsettled(time.Now())
			}
		})
		if wait <= 0 {
			return next, t.stillOpen()
		}
		select {
		case <-time.After(wait):
		case <-t.stirred:
		case <-t.ctx.Done():
			return "", context.Cause(t.ctx)
		}
	}
}

// failSwept is for operations that have left the cloud's queue by themselves. A
// bridge that repeats a 501 starts one, and it would take every later status. If a
// user has cancelled it instead, nothing is executing, and this has no effect.
func (t *talk) failSwept(kinds []proto.Kind) (err error) {
	swept := proto.Failure("The operation was not run: the bridge repeated a status of the one before it. Create it again")
	for _, kind := range kinds {
		if t.settings.Bridge && err == nil {
			err = t.say(smartrest.Status(kind, &swept))
		}
	}
	return err
}

// stillOpen fails if the bridge has gone down meanwhile, which makes its silence mean nothing.
func (t *talk) stillOpen() (err error) {
	t.locked(func() {
		if t.epoch != t.seen {
			err = errors.Join(errNews, t.ctx.Err())
		}
	})
	return err
}
