package c8y

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/internal/mqtt"
	"sm-agent/internal/logx"
	"sm-agent/proto"
	"sm-agent/proto/smartrest"
)

// errWake ends a wait for the worker's reports.
var errWake = errors.New("there is something else to do")

// connection is the front during one MQTT session. It sends one message at a time, so that they arrive in order.
type connection struct {
	*front
	ctx     context.Context
	session *mqtt.Session
	// mustAsk means that the cloud must be asked for pending operations.
	mustAsk bool
	// seenEpoch is the last epoch that was acted on.
	seenEpoch int
	// woken is only renewed once it has been closed, so that no check is lost between two waits.
	woken <-chan struct{}
}

// register creates the device. It comes before the subscriptions, since one that is made for no device gets no operations.
func (f *front) register(ctx context.Context, s *mqtt.Session) error {
	if f.declared[0] != "" {
		return nil
	}
	return s.Publish(ctx, mqtt.Outgoing{Topic: topicUp, Body: mqtt.Text(smartrest.Line("100", f.deviceID, "sm-agent"))})
}

func (f *front) serve(ctx context.Context, s *mqtt.Session) error {
	c := &connection{front: f, ctx: ctx, session: s, woken: f.host.Woken()}
	f.tokens.session.Store(s)
	defer f.tokens.session.Store(nil)
	pendingIDs := f.worker.Owed()
	f.locked(func() {
		f.epoch++
		for _, id := range pendingIDs {
			f.resume(id, f.settings.OperationIDs)
		}
	})
	for ctx.Err() == nil {
		if err := c.runOnce(); err != nil && !errors.Is(err, errWake) {
			return err
		}
	}
	return nil
}

// runOnce does what is due, and then delivers reports until it is woken.
func (c *connection) runOnce() error {
	var bridgeDown, initialized bool
	c.locked(func() {
		if c.seenEpoch != c.epoch {
			c.seenEpoch, c.mustAsk, c.oldestAt = c.epoch, true, time.Time{}
		}
		bridgeDown, initialized = c.bridgeDownLocked(), c.initialized
	})
	switch {
	case bridgeDown: // results wait in the outbox, because a broker may lose what it queues for a bridge
		return c.untilWake(0, func(ctx context.Context) error {
			<-ctx.Done()
			return context.Cause(ctx)
		})
	case !initialized:
		return c.initialize()
	}
	wait, err := c.advance()
	if err != nil {
		return err
	}
	return c.untilWake(wait, func(ctx context.Context) error {
		ctx, done := context.WithCancelCause(ctx)
		defer done(nil)
		return c.worker.Deliver(ctx, func(_ context.Context, r *agent.Report) error {
			defer done(errWake)
			return c.report(r)
		})
	})
}

// initialize sends the results of an earlier run, and declares the device. The list and the 500 follow.
func (c *connection) initialize() error {
	err := c.untilWake(0, func(ctx context.Context) error {
		return c.worker.CatchUp(ctx, func(_ context.Context, r *agent.Report) error { return c.report(r) })
	})
	if err != nil {
		return err
	}
	c.declared = [2]string{}
	if err := c.declare(); err != nil {
		return err
	}
	c.locked(func() { c.initialized = true })
	_, c.outdated = c.types()
	c.listing, c.mustAsk = "", true
	return nil
}

// advance takes the next step, if there is one. It returns when to call it again, or 0.
func (c *connection) advance() (wait time.Duration, err error) {
	if c.outdated && c.listing == "" {
		c.outdated, c.listing = false, newID("list")
		c.submit(agent.Request{Operation: proto.Operation{Kind: proto.KindList, ID: c.listing}})
	}
	if len(c.worker.Owed()) > 0 {
		return 0, nil
	}
	var start *cloudOperation
	var vanished []proto.Kind
	c.locked(func() {
		if !c.mustAsk {
			start, c.mustAsk, wait = c.next(time.Now())
		}
		vanished, c.pending.vanished = c.pending.vanished, nil
	})
	if err := c.failVanished(vanished); err != nil {
		return 0, err
	}
	if c.mustAsk {
		c.mustAsk = false
		return quietTime, c.ask()
	} else if start != nil {
		err = c.start(start)
	}
	return wait, err
}

func (c *connection) ask() error {
	c.locked(func() { c.queues.ask(time.Now()) })
	return c.send(smartrest.GetPending)
}

func (c *connection) start(op *cloudOperation) error {
	op.Operation.ID = newID(op.digest)
	if digestIn(c.unmatched) == op.digest && time.Since(c.unmatchedAt) < maxAge {
		op.Operation.ID = c.unmatched // the worker knows it, and only repeats the result
		c.executing, c.tried = "", "" // it has had no 501 after all
		c.locked(func() { c.pending.take(op.digest) })
	} else if op.ID != "" {
		return c.startIdentified(op)
	}
	c.oldestID, c.oldestAt, c.unmatched = op.Operation.ID, time.Now(), ""
	c.submit(agent.Request{Operation: op.Operation, Invalid: op.Invalid})
	return nil
}

func (c *connection) submit(r agent.Request) {
	if _, err := c.worker.Submit(r); err != nil {
		logx.Errorf("%s: %v: %v", name, &r.Operation, err)
	}
}

// newID includes the digest, so that the operation is recognized after a restart.
func newID(digest string) proto.ID { return proto.TextID(digest + "-" + rand.Text()[:10]) }

func digestIn(id proto.ID) string {
	digest, _, _ := strings.Cut(id.Text(), "-")
	return digest
}

// untilWake runs work with a context that ends when there is something else to do, or after wait if that is not 0.
func (c *connection) untilWake(wait time.Duration, work func(context.Context) error) error {
	ctx, stop := context.WithCancelCause(c.ctx)
	var timer <-chan time.Time
	if wait > 0 {
		timer = time.After(wait)
	}
	ended := make(chan struct{})
	var asked, changed bool
	go func() {
		defer close(ended)
		select {
		case <-c.woken:
			asked, c.woken = true, c.host.Woken()
		case <-c.changed:
			changed = true
		case <-c.wake:
		case <-timer:
		case <-ctx.Done():
		}
		stop(errWake)
	}()
	err := work(ctx)
	stop(nil)
	<-ended
	c.mustAsk, c.outdated = c.mustAsk || asked, c.outdated || changed
	return err
}

// send returns nil once the broker has the message, or has refused it for good.
func (c *connection) send(message string) error {
	err := c.publish(message)
	if mqtt.IsRefused(err) {
		logx.Errorf("%s: %.3s is dropped: %v", name, message, err)
		return nil
	}
	return err
}

func (c *connection) publish(message string) error {
	return c.session.Publish(c.ctx, c.upstream(message))
}

func (c *connection) upstream(message string) mqtt.Outgoing {
	return mqtt.Outgoing{Topic: c.prefix + topicUp, Body: mqtt.Text(message)}
}
