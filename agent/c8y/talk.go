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

// errNews ends a wait for the worker's reports.
var errNews = errors.New("there is something else to do")

// talk is one connection. It says one thing at a time, so that the order on the wire is the order here.
type talk struct {
	*front
	ctx     context.Context
	session *mqtt.Session
	// asking says that the cloud is to be asked for pending work.
	asking bool
	// seen is the last epoch that was acted on.
	seen int
	// woken is only renewed once it has been closed, so that no check is lost between two waits.
	woken <-chan struct{}
}

func (f *front) serve(ctx context.Context, s *mqtt.Session) error {
	t := &talk{front: f, ctx: ctx, session: s, woken: f.host.Woken()}
	f.tokens.session.Store(s)
	defer f.tokens.session.Store(nil)
	owed := f.worker.Owed()
	f.locked(func() {
		f.epoch++
		for _, id := range owed {
			f.pending.take(digestIn(id))
		}
	})
	if !f.settings.Bridge && f.declared[0] == "" {
		if err := t.say(smartrest.Line("100", f.deviceID, "sm-agent")); err != nil {
			return err
		}
	}
	for ctx.Err() == nil {
		if err := t.round(); err != nil && !errors.Is(err, errNews) {
			return err
		}
	}
	return nil
}

// round does what is due, and then delivers reports until there is news.
func (t *talk) round() error {
	var shut, greeted bool
	t.locked(func() {
		if t.seen != t.epoch {
			t.seen, t.asking, t.freshAt = t.epoch, true, time.Time{}
		}
		shut, greeted = t.shutLocked(), t.greeted
	})
	switch {
	case shut: // a broker may lose what it keeps for a bridge, and the outbox does not
		return t.untilNews(0, func(ctx context.Context) error {
			<-ctx.Done()
			return context.Cause(ctx)
		})
	case !greeted:
		return t.greet()
	}
	wait, err := t.advance()
	if err != nil {
		return err
	}
	return t.untilNews(wait, func(ctx context.Context) error {
		ctx, done := context.WithCancelCause(ctx)
		defer done(nil)
		return t.worker.Deliver(ctx, func(_ context.Context, r *agent.Report) error {
			defer done(errNews)
			return t.report(r)
		})
	})
}

// greet reports what an earlier run left, and declares the device. The list and 500 follow.
func (t *talk) greet() error {
	err := t.untilNews(0, func(ctx context.Context) error {
		return t.worker.CatchUp(ctx, func(_ context.Context, r *agent.Report) error { return t.report(r) })
	})
	if err != nil {
		return err
	}
	t.declared = [2]string{}
	if err := t.declare(); err != nil {
		return err
	}
	t.locked(func() { t.greeted = true })
	_, t.outdated = t.types()
	t.listing, t.asking = "", true
	return nil
}

// advance takes the next step, if there is one. It returns when to look again, or 0.
func (t *talk) advance() (wait time.Duration, err error) {
	if t.outdated && t.listing == "" {
		t.outdated, t.listing = false, newID("list")
		t.submit(agent.Request{Operation: proto.Operation{Kind: proto.KindList, ID: t.listing}})
	}
	if len(t.worker.Owed()) > 0 {
		return 0, nil
	}
	var start *heard
	var vanished []proto.Kind
	t.locked(func() {
		if !t.asking {
			start, t.asking, wait = t.pending.next(time.Now())
		}
		vanished, t.pending.vanished = t.pending.vanished, nil
	})
	if err := t.failSwept(vanished); err != nil {
		return 0, err
	}
	if t.asking {
		t.asking = false
		return settle, t.ask()
	} else if start != nil {
		t.start(start)
	}
	return wait, nil
}

func (t *talk) ask() error {
	t.locked(func() { t.pending.ask(time.Now()) })
	return t.say(smartrest.GetPending)
}

func (t *talk) start(h *heard) {
	h.Operation.ID = newID(h.digest)
	if digestIn(t.unplaced) == h.digest && time.Since(t.unplacedAt) < fresh {
		h.Operation.ID = t.unplaced   // the worker knows it, and only repeats the result
		t.executing, t.tried = "", "" // it has had no 501 after all
	}
	t.fresh, t.freshAt, t.unplaced = h.Operation.ID, time.Now(), ""
	t.submit(agent.Request{Operation: h.Operation, Invalid: h.Invalid})
}

func (t *talk) submit(r agent.Request) {
	if _, err := t.worker.Submit(r); err != nil {
		logx.Errorf("%s: %v: %v", name, &r.Operation, err)
	}
}

// newID holds the digest, so that an operation is known again after a restart.
func newID(digest string) proto.ID { return proto.TextID(digest + "-" + rand.Text()[:10]) }

func digestIn(id proto.ID) string {
	digest, _, _ := strings.Cut(id.Text(), "-")
	return digest
}

// untilNews runs work with a context that ends when there is news, or after wait if that is not 0.
func (t *talk) untilNews(wait time.Duration, work func(context.Context) error) error {
	ctx, stop := context.WithCancelCause(t.ctx)
	var timer <-chan time.Time
	if wait > 0 {
		timer = time.After(wait)
	}
	ended := make(chan struct{})
	var asked, changed bool
	go func() {
		defer close(ended)
		select {
		case <-t.woken:
			asked, t.woken = true, t.host.Woken()
		case <-t.changed:
			changed = true
		case <-t.stirred:
		case <-timer:
		case <-ctx.Done():
		}
		stop(errNews)
	}()
	err := work(ctx)
	stop(nil)
	<-ended
	t.asking, t.outdated = t.asking || asked, t.outdated || changed
	return err
}

// say returns nil once the broker has a message, or never can.
func (t *talk) say(message string) error {
	err := t.try(message)
	if mqtt.IsRefused(err) {
		logx.Errorf("%s: %.3s is dropped: %v", name, message, err)
		return nil
	}
	return err
}

func (t *talk) try(message string) error { return t.session.Publish(t.ctx, t.upstream(message)) }

func (t *talk) upstream(message string) mqtt.Outgoing {
	return mqtt.Outgoing{Topic: t.prefix + topicUp, Body: mqtt.Text(message)}
}
