package fleet

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"sm-agent/agent"
	"sm-agent/internal/logx"
	"sm-agent/internal/text"
	"sm-agent/proto"
	"sm-agent/proto/ddi"
)

// stepGap is the first pause between reports of one download. It doubles, since
// a server keeps each report, and only takes so many.
const stepGap = time.Minute

// step is the latest news of an unfinished operation. It is sent once, if at all.
type step struct {
	id        proto.ID
	execution ddi.Execution
	detail    string
	unsent    bool
	at        time.Time
	gap       time.Duration
}

// result is a final report, which the engine keeps until sent is closed.
type result struct {
	id proto.ID
	proto.Result
	sent chan struct{}
	// polled says that the server has been polled for a cancellation since.
	polled bool
}

// observe is called under the engine's lock.
func (f *front) observe(e proto.Event) {
	if e.Front != name || e.Kind != proto.KindUpdate {
		return
	}
	next := &step{id: e.ID, unsent: true, at: time.Now(), gap: stepGap}
	switch e.Type {
	case proto.OperationQueued:
		next.execution, next.detail = ddi.Scheduled, "Queued"
	case proto.WindowWaiting:
		next.execution, next.detail = ddi.Scheduled, "Waiting "+e.Message
	case proto.DownloadStarted, proto.DownloadResumed, proto.DownloadProgress:
		if next.execution, next.detail = ddi.Download, "Downloading "+e.Name; e.Bytes > 0 {
			next.detail += ": " + text.Size(e.Bytes) + " so far"
		}
	case proto.BatchStarted, proto.ModuleStarted:
		next.execution, next.detail = ddi.Proceeding, "Installing"
	case proto.OperationSucceeded, proto.OperationFailed:
	default:
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	var steps []*step
	for _, last := range f.steps {
		switch {
		case last.id != e.ID:
			steps = append(steps, last)
		case last.execution != next.execution:
		case last.detail == next.detail, next.execution == ddi.Download && time.Since(last.at) < last.gap:
			return
		default:
			next.gap = 2 * last.gap
		}
	}
	if f.steps = steps; next.execution != "" {
		f.steps = append(steps, next)
		f.stirred.raise()
	}
}

// handOver is an agent.Sender.
func (f *front) handOver(ctx context.Context, r *agent.Report) error {
	if r.Result.Status == proto.Executing {
		return nil
	}
	waiting := &result{id: r.Operation.ID, Result: r.Result, sent: make(chan struct{})}
	waiting.List = nil // it is only valid during this call
	f.locked(func() { f.result = waiting })
	f.stirred.raise()
	select {
	case <-waiting.sent:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// pending reports whether there is something to send.
func (t *talk) pending() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	pending := t.result != nil || t.inventory != nil || t.nextFailureLocked() != nil
	for _, s := range t.steps {
		pending = pending || s.unsent
	}
	return pending && !t.host.OnTrial
}

// feedback posts on a deployment or a cancellation. One that has ended needs none.
func (t *talk) feedback(ctx context.Context, resource string, action int64, f ddi.Feedback) error {
	err := t.send(ctx, http.MethodPost, t.at(fmt.Sprintf("/%s/%d/feedback", resource, action)), f.Marshal())
	if gone(err) {
		return nil
	}
	return err
}

func (t *talk) close(ctx context.Context, action int64, f ddi.Feedback) error {
	err := t.feedback(ctx, "deploymentBase", action, f)
	if unacceptable(err) { // the outcome matters more than its words
		f.Details = nil
		err = t.feedback(ctx, "deploymentBase", action, f)
	}
	return err
}

func (t *talk) sendSteps(ctx context.Context) error {
	var steps []*step
	t.locked(func() {
		for _, s := range t.steps {
			if s.unsent {
				steps, s.unsent = append(steps, s), false
			}
		}
	})
	for _, s := range steps {
		switch h := t.find(s.id); {
		case h == nil:
		case h.postponed && h.NeedsRelease:
			if t.awaitsServer() {
				t.lookAgain()
			}
		default:
			if err := t.feedback(ctx, "deploymentBase", h.action, ddi.Feedback{Execution: s.execution, Details: []string{s.detail}}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (t *talk) sendResult(ctx context.Context) error {
	var r *result
	if t.locked(func() { r = t.result }); r == nil {
		return nil
	}
	k, _ := keyOf(r.id)
	if t.find(r.id) != nil {
		// A cancellation may be the cause, since hawkBit refuses the files from that moment.
		// It would count as a failure, unless the cancellation is confirmed first.
		if r.Untouched && !r.polled {
			r.polled = true
			t.lookAgain()
			return nil
		} else if r.Untouched && t.undecided && k.action == t.base.Cancel {
			return nil
		} else if err := t.conclude(ctx, k, &r.Result); err != nil {
			return err
		}
		t.closed = r
	}
	t.locked(func() { t.result = nil })
	close(r.sent)
	t.rushes = 0
	t.lookAgain()
	return nil
}

// conclude closes an action, unless its number has come to stand for another.
func (t *talk) conclude(ctx context.Context, k key, r *proto.Result) error {
	d, err := t.fetch(ctx, k.action)
	switch {
	case overloaded(err):
		return err
	case d != nil && d.Content != k.content:
		logx.Warnf("%s: action %d now has other content, so the result of the earlier is not sent", name, k.action)
		err = t.take(ctx, key{k.action, d.Content}, d)
	default:
		err = t.close(ctx, k.action, ddi.Closing(r))
	}
	return err
}
