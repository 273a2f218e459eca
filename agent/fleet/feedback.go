package fleet

import (
	"context"
	"net/http"
	"slices"
	"time"

	"sm-agent/agent"
	"sm-agent/internal/logx"
	"sm-agent/internal/text"
	"sm-agent/proto"
	"sm-agent/proto/ddi"
)

// stepGap is the first pause between reports of one download. It doubles, because a server stores only a limited number of reports.
const stepGap = time.Minute

// step is the latest progress of an unfinished operation. It is sent at most once.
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
	// polled means that the server has been polled for a cancellation since the result came.
	polled bool
	// begun means that the operation was let start in this run.
	begun bool
}

// observe is called under the engine's lock.
func (f *front) observe(e proto.Event) {
	if e.Type == proto.HoldReleased || e.Type == proto.HoldExpired {
		f.wake.raise() // the attributes may have named it
	}
	if e.Front != name || e.Kind != proto.KindUpdate {
		return
	}
	f.noteBegun(e)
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
		f.wake.raise()
	}
}

// queueResult is an agent.Sender. It returns once the session has sent the result.
func (f *front) queueResult(ctx context.Context, r *agent.Report) error {
	if r.Result.Status == proto.Executing {
		return nil
	}
	waiting := &result{id: r.Operation.ID, Result: r.Result, sent: make(chan struct{})}
	waiting.List = nil // it is only valid during this call
	f.locked(func() {
		f.result, waiting.begun = waiting, f.begun[waiting.id]
		delete(f.begun, waiting.id)
	})
	f.wake.raise()
	select {
	case <-waiting.sent:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// pending reports whether there is something to send.
func (s *session) pending() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	pending := s.result != nil || s.inventory != nil || s.nextFailureLocked() != nil
	return (pending || slices.ContainsFunc(s.steps, func(st *step) bool { return st.unsent })) && !s.host.OnTrial
}

// feedback posts feedback on a deployment, a cancellation or a confirmation. It is no error if that has ended on the server.
func (s *session) feedback(ctx context.Context, resource string, action int64, f ddi.Feedback) error {
	err := s.post(ctx, resource, action, f)
	if gone(err) || resource == cancelAction && hasStatus(err, http.StatusMethodNotAllowed) { // hawkBit's answer if it is not cancelling
		return nil
	}
	return err
}

// post tries ever simpler forms of the feedback while the server refuses its text. Some statuses may
// mean that, or a passing fault. For those it tries one more form after every second failed round.
func (s *session) post(ctx context.Context, resource string, action int64, f ddi.Feedback) (err error) {
	link := s.actionURL(resource, action) + "/feedback"
	final := f.Execution == ddi.Closed || f.Execution == ddi.Denied
	for i, form := range f.Forms() {
		if err = s.send(ctx, http.MethodPost, link, form.Marshal()); unacceptable(err) || final && mayBeText(err) && i < s.doubtfulRounds/2 {
			logx.Debugf("%s: the feedback on action %d is refused: %v", name, action, err)
			continue
		}
		break
	}
	if final && mayBeText(err) {
		s.doubtfulRounds++
	} else if final && (err == nil || gone(err)) {
		s.doubtfulRounds = 0
	}
	return err
}

// mayBeText reports whether err may be about a body's text: from a firewall, a database, or hawkBit's quota of messages.
func mayBeText(err error) bool {
	return retryAfter(err) == 0 && hasStatus(err,
		http.StatusForbidden, http.StatusNotAcceptable, http.StatusConflict, http.StatusTooManyRequests, http.StatusInternalServerError)
}

func (s *session) sendSteps(ctx context.Context) error {
	var steps []*step
	s.locked(func() {
		for _, st := range s.steps {
			if st.unsent {
				steps, st.unsent = append(steps, st), false
			}
		}
	})
	for _, st := range steps {
		switch a := s.find(st.id); {
		case a == nil, a.action == s.base.Confirmation:
		case a.postponed && a.NeedsRelease:
			if s.awaitsServer() {
				s.pollNow()
			}
		default:
			if err := s.feedback(ctx, deploymentBase, a.action, ddi.Feedback{Execution: st.execution, Details: []string{st.detail}}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *session) sendResult(ctx context.Context) error {
	var r *result
	if s.locked(func() { r = s.result }); r == nil {
		return nil
	}
	k, _ := keyOf(r.id)
	if s.find(r.id) != nil {
		// A cancellation may have caused the failure, because hawkBit refuses the files of a cancelled action.
		// The server would count a failure, unless the cancellation is confirmed first.
		if r.Untouched && !r.polled {
			r.polled = true
			s.pollNow()
			return nil
		} else if r.Untouched && s.cancelPending && k.action == s.base.Cancel {
			return nil
		} else if err := s.closeIfSame(ctx, k, r); err != nil {
			return err
		}
		s.closed = r
	}
	s.locked(func() { s.result = nil })
	close(r.sent)
	s.fastPolls = 0
	s.pollNow()
	return nil
}

// closeIfSame closes an action, unless the server has reused its number for other content.
func (s *session) closeIfSame(ctx context.Context, k key, r *result) error {
	d, err := s.fetch(ctx, deploymentBase, k.action)
	switch {
	case overloaded(err):
		return err
	case d != nil && d.Content != k.content:
		logx.Warnf("%s: action %d now has other content, so the result of the earlier is not sent", name, k.action)
		err = s.submit(ctx, key{k.action, d.Content}, d)
	default:
		if err = s.post(ctx, deploymentBase, k.action, ddi.Closing(&r.Result)); hasStatus(err, http.StatusNotFound) {
			err = s.closeUnconfirmed(ctx, k.action, r)
		} else if gone(err) {
			err = nil
		}
	}
	return err
}
