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

// progress tracks the 501 of an operation that has no id. The 501 must arrive exactly once: a second would start the
// next pending operation, and without one the final status matches nothing. A final status may be repeated,
// because no other operation is executing until it has been acknowledged.
type progress struct {
	// oldestID was the cloud's oldest operation at oldestAt, which is zero after a reconnect.
	oldestID proto.ID
	oldestAt time.Time
	// tried is the operation whose 501 was sent, but may not have arrived.
	tried proto.ID
	// executing is the operation whose 501 or 504 has arrived. It is stored, for the first release too.
	executing proto.ID
	// doubled means that the 501 may also have started an identical operation. That one would take
	// every later status, so the final status is sent twice. It is stored.
	doubled bool
	// unmatched is an operation that the cloud did not list. It may still be pending, if the cloud was only slow.
	unmatched   proto.ID
	unmatchedAt time.Time
}

func (p *progress) loadProgress(store *fsstate.Store) {
	note := jsonx.Root(store.Note(progressNote))
	p.executing, p.doubled = proto.ID(note.String("executing")), note.Bool("doubled")
}

// report is an agent.Sender.
func (c *connection) report(r *agent.Report) error {
	op, result := &r.Operation, r.Result
	if op.Kind == proto.KindList {
		return c.reportList(r)
	}
	interrupted := c.executing == op.ID && !r.Announced && result.Status == proto.Failed
	if err := c.announce(op, result.Status == proto.Executing); err != nil || result.Status == proto.Executing {
		return err
	}
	if !interrupted {
		listErr, err := c.sendList(result.List)
		if err != nil {
			return err
		} else if listErr != nil { // otherwise the cloud would show a success beside the old list
			outcome := "Every change was made, but "
			if result.Status == proto.Failed {
				outcome = text.Cut(result.Reason, 300) + "; also, "
			}
			result = proto.Failure(outcome + listErr.Error())
		}
	}
	// The final status must not be dropped: its operation would stay executing, and take the next operation's status.
	final := func(r *proto.Result) mqtt.Outgoing { return c.upstream(status(op, r)) }
	err := c.session.PublishResult(c.ctx, &result, final)
	if err == nil && c.doubled {
		err = c.session.PublishResult(c.ctx, &result, final)
	}
	if err != nil {
		return err
	}
	c.locked(func() { c.finish(op.ID, time.Now()) })
	c.unmatchedAt = time.Now()
	if interrupted {
		_, err = c.sendList(result.List)
	} else if c.declared[0] != "" {
		err = c.declare() // the update may have brought a plugin or an operation
	}
	c.outdated = c.outdated || err != nil
	return nil // the status is sent, and the next message will get the same error
}

// status names the operation by its id, if it came with one.
func status(op *proto.Operation, r *proto.Result) string {
	if id := cloudIDIn(op.ID); id != "" {
		return smartrest.StatusByID(id, r)
	}
	return smartrest.Status(op.Kind, r)
}

// announce makes sure that the operation is executing in the cloud. first means that no earlier run of the agent can have sent its 501.
func (c *connection) announce(op *proto.Operation, first bool) error {
	if c.executing == op.ID {
		return nil
	}
	untried := (first || c.oldestID == op.ID) && c.tried != op.ID
	hasID := cloudIDIn(op.ID) != "" // a 504 may be repeated
	send := hasID || untried && c.oldestID == op.ID && time.Since(c.oldestAt) < maxAge
	if !send {
		digest := digestIn(op.ID)
		next, err := c.probe(op.Kind, digest)
		if err != nil {
			return err
		}
		if send = next == digest || next == "" && untried; next == "" && !send {
			c.unmatched = op.ID
		}
	}
	if send {
		c.tried = op.ID
		if err := c.send(status(op, &proto.Result{Status: proto.Executing})); err != nil {
			return err
		}
	}
	c.executing, c.doubled = op.ID, send && !untried && !hasID
	note := jsonx.Marshal(func(w *jsonx.Writer) {
		w.String("executing", string(op.ID))
		w.OptBool("doubled", c.doubled)
	})
	if err := c.host.Store.SaveNote(progressNote, note); err != nil {
		logx.Warnf("%s: %v", name, err) // after a restart the cloud is asked instead
	}
	return nil
}

// probe asks the cloud which operation of a kind a 501 would now be applied to.
func (c *connection) probe(kind proto.Kind, digest string) (next string, err error) {
	c.locked(func() { c.pending.finish(digest, time.Now()) }) // so that ask forgets it, and the answer can list it
	defer c.locked(func() {
		c.pending.take(digest)
		c.pending.queue, c.pending.earlier, c.mustAsk = nil, nil, true
	})
	if err := c.ask(); err != nil {
		return "", err
	}
	for began := time.Now(); ; {
		wait := answerTimeout - time.Since(began)
		c.locked(func() {
			if next = oldest(c.pending.queue, kind); next != "" {
				wait = c.pending.quietWait(time.Now())
			}
		})
		if wait <= 0 {
			return next, c.checkEpoch()
		}
		select {
		case <-time.After(wait):
		case <-c.wake:
		case <-c.ctx.Done():
			return "", context.Cause(c.ctx)
		}
	}
}

// failVanished fails operations that have left the cloud's queue without being run. A bridge that repeats a 501 starts such an
// operation, which would then take every later status. If a user has cancelled it instead, the status has no effect.
func (c *connection) failVanished(kinds []proto.Kind) (err error) {
	result := proto.Failure("The operation was not run: the bridge repeated a status of the one before it. Create it again")
	for _, kind := range kinds {
		if c.settings.Bridge && err == nil {
			err = c.send(smartrest.Status(kind, &result))
		}
	}
	return err
}

// checkEpoch fails if the bridge has gone down meanwhile, because a missing answer then proves nothing.
func (c *connection) checkEpoch() (err error) {
	c.locked(func() {
		if c.epoch != c.seenEpoch {
			err = errors.Join(errWake, c.ctx.Err())
		}
	})
	return err
}
