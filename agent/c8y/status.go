package c8y

import (
	"context"
	"errors"
	"time"

	"sm-agent/agent"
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
	// fresh was the cloud's oldest a moment ago, and has had no 501.
	fresh   proto.ID
	freshAt time.Time
	// tried has had a 501 that may not have arrived.
	tried proto.ID
	// executing is past its 501. It is stored.
	executing proto.ID
	// doubled may have had its 501 applied to an operation just like it, too.
	doubled proto.ID
	// unplaced may still be pending, if the cloud's silence was only slowness.
	unplaced   proto.ID
	unplacedAt time.Time
}

func (p *progress) load(store *fsstate.Store) {
	p.executing = proto.ID(jsonx.Root(store.Note(progressNote)).String("executing"))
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
	final := smartrest.Status(op.Kind, &result)
	err := t.say(final)
	if err == nil && t.doubled == op.ID {
		err = t.say(final)
	}
	if err != nil {
		return err
	}
	t.locked(func() { t.pending.finish(digestIn(op.ID), time.Now()) })
	t.unplacedAt = time.Now()
	if t.doubled = ""; interrupted {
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
	send := t.fresh == op.ID && time.Since(t.freshAt) < fresh
	if !send {
		digest, untried := digestIn(op.ID), first && t.tried != op.ID
		oldest, twin, err := t.probe(op.Kind, digest)
		if err != nil {
			return err
		}
		if send = oldest == digest || oldest == "" && untried; send && twin && t.tried == op.ID {
			t.doubled = op.ID
		} else if oldest == "" && !send {
			t.unplaced = op.ID
		}
	}
	if t.fresh = ""; send {
		t.tried = op.ID
		if err := t.say(smartrest.Status(op.Kind, &proto.Result{Status: proto.Executing})); err != nil {
			return err
		}
	}
	t.executing = op.ID
	note := jsonx.Marshal(func(w *jsonx.Writer) { w.String("executing", string(op.ID)) })
	if err := t.host.Store.SaveNote(progressNote, note); err != nil {
		logx.Warnf("%s: %v", name, err) // after a restart the cloud is asked instead
	}
	return nil
}

// probe asks the cloud which operation of a kind a 501 would now be applied to.
// twin says that the one in flight had been heard more than once before.
func (t *talk) probe(kind proto.Kind, digest string) (oldest string, twin bool, err error) {
	t.locked(func() {
		twin = t.pending.take(digest).twin
		t.pending.finish(digest, time.Now()) // so that ask forgets it, and it is heard
	})
	defer t.locked(func() {
		t.pending.take(digest).twin = twin
		t.pending.queue, t.pending.earlier, t.asking = nil, nil, true
	})
	if err := t.ask(); err != nil {
		return "", false, err
	}
	for began := time.Now(); ; {
		wait := silence - time.Since(began)
		t.locked(func() {
			if oldest = t.pending.oldest(kind); oldest != "" {
				wait = t.pending.unsettled(time.Now())
			}
		})
		if wait <= 0 {
			return oldest, twin, t.stillOpen()
		}
		select {
		case <-time.After(wait):
		case <-t.stirred:
		case <-t.ctx.Done():
			return "", false, context.Cause(t.ctx)
		}
	}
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
