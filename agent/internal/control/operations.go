package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"sm-agent/agent"
	"sm-agent/internal/jsonx"
	"sm-agent/proto"
)

// Done is the state of an operation that has a result.
const Done agent.State = "done"

// enqueue submits an operation. If it repeats one in progress, the waiter is for that one.
func (s *Server) enqueue(op proto.Operation) (*waiter, error) {
	var waiter *waiter
	_, err := s.port.Submit(agent.Request{Operation: op, Local: true, Numbered: func(number int64) { waiter = s.results.addWaiter(number) }})
	if err != nil && !errors.Is(err, agent.ErrDuplicate) {
		s.results.removeWaiter(waiter)
		return nil, &Error{http.StatusServiceUnavailable, err.Error()}
	}
	return waiter, nil
}

func (s *Server) software(w *response, r *request) error {
	waiter, err := s.enqueue(proto.Operation{Kind: proto.KindList})
	if err != nil {
		return err
	}
	defer s.results.removeWaiter(waiter)
	defer s.port.Abandon(waiter.number)
	report, err := s.await(w, r, waiter, true, 0)
	if err != nil {
		return err
	} else if report.Result.List == nil {
		return errors.New(cmp.Or(report.Result.Reason, "the stored list could not be read"))
	}
	if err := proto.WriteResponse(w, "", &report.Result); err != nil {
		return err
	}
	return w.writeLine(nil)
}

func (s *Server) submit(w *response, r *request) error {
	kind := proto.Kind(r.name)
	if kind != proto.KindUpdate && kind != proto.KindSync && len(r.body) == 0 {
		r.body = []byte("{}")
	}
	op, err := proto.ParseRequest(kind, r.body)
	if err == nil {
		err = s.Engine.Validate(&op)
	}
	if err != nil {
		return &Error{http.StatusBadRequest, err.Error()}
	}
	// A call that changes nothing always waits, because its result is not stored.
	waits := r.boolParam("wait") || r.boolParam("follow") || !s.Engine.Changes(&op)
	_, after := s.Events.Span()
	waiter, err := s.enqueue(op)
	if r.releaseBody(); err != nil {
		return err
	}
	defer s.results.removeWaiter(waiter)
	defer s.port.Abandon(waiter.number)
	r.number = waiter.number
	w.Header().Set("Location", fmt.Sprintf("/v1/operations/%d", r.number))
	if waits {
		return s.writeWhenDone(w, r, waiter, true, after)
	}
	w.status = http.StatusAccepted
	return s.describe(w, r)
}

func (s *Server) operation(w *response, r *request) error {
	if !r.boolParam("wait") && !r.boolParam("follow") {
		return s.describe(w, r)
	}
	_, last := s.Events.Span()
	after, err := r.intParam("after", last)
	if err != nil {
		return err
	}
	waiter := s.results.addWaiter(r.number)
	defer s.results.removeWaiter(waiter)
	state, _, err := s.find(r.number)
	if err != nil {
		return err
	}
	return s.writeWhenDone(w, r, waiter, state != nil && state.Front == FrontName, after)
}

// find returns the state of an unfinished operation, or else its result.
func (s *Server) find(number int64) (*agent.OperationStatus, *agent.Report, error) {
	for _, op := range s.Engine.Status().Operations {
		if op.Number == number && op.State != agent.Unsent {
			return &op, nil, nil
		}
	}
	if report := cmp.Or(s.Engine.Result(number), s.results.summary(number)); report != nil {
		return nil, report, nil
	}
	return nil, nil, refuse(http.StatusNotFound, "there is no operation %d, or its result is no longer kept", number)
}

// describe answers with the state or the result that an operation has now.
func (s *Server) describe(w *response, r *request) error {
	state, report, err := s.find(r.number)
	if err != nil {
		return err
	} else if state != nil {
		return w.writeObject(func(out *jsonx.Writer) { s.writeState(out, state) })
	}
	return writeReport(w, report)
}

// writeWhenDone answers with an operation's result, when it has one. For a client that
// follows, the number and the events after the given one come first.
func (s *Server) writeWhenDone(w *response, r *request, waiter *waiter, local bool, after int64) error {
	if w.stream = r.boolParam("follow"); w.stream {
		_ = w.writeObject(func(out *jsonx.Writer) { // the next flush reports a failure
			out.Int("operation", waiter.number)
			out.Int("after", after)
		})
	}
	report, err := s.await(w, r, waiter, local, after)
	if err != nil {
		return err
	}
	return writeReport(w, report)
}

// await waits for a result. The result of another front's operation does not come
// through the port, so await looks it up after each event.
func (s *Server) await(w *response, r *request, waiter *waiter, local bool, after int64) (report *agent.Report, err error) {
	if !w.stream {
		_, after = s.Events.Span()
	}
	reader := s.Events.After(after)
	poll := func() {
		if !local {
			_, report, err = s.find(waiter.number)
			return
		}
		select {
		case <-waiter.done:
			report = &waiter.report
		default:
		}
	}
	for {
		stopped := context.Cause(r.Context())
		poll()
		more, failure := reader.Drain(func(e *proto.Event) error {
			if w.stream && (e.Operation == waiter.number || e.Type == proto.EventsMissed) {
				return w.writeEvent(e)
			}
			return nil
		})
		if w.stream && failure == nil {
			failure = w.flush()
		}
		if report != nil {
			return report, failure
		} else if err := cmp.Or(err, failure, stopped); err != nil {
			return nil, fmt.Errorf("operation %d: %w", waiter.number, err)
		}
		if poll(); report != nil || err != nil { // it may have ended among those events
			continue
		}
		select {
		case <-more:
		case <-waiter.done:
		case <-r.Context().Done():
		}
	}
}

// writeReport streams the result in as the last field, since its list can be long.
func writeReport(w *response, r *agent.Report) error {
	head := jsonx.Marshal(func(out *jsonx.Writer) {
		out.Int("operation", r.Number)
		out.String("kind", string(r.Operation.Kind))
		out.String("state", string(Done))
	})
	if _, err := w.Write(append(head[:len(head)-1], `,"result":`...)); err != nil {
		return err
	}
	if err := proto.WriteResponse(w, r.Operation.ID, &r.Result); err != nil {
		return err
	}
	_, err := io.WriteString(w, "}\n")
	return err
}

// operationHandler returns a handler that calls an engine method with the operation's number.
func operationHandler(method func(*agent.Engine, int64) error) func(*Server, *response, *request) error {
	return func(s *Server, w *response, r *request) error {
		if err := method(s.Engine, r.number); err != nil {
			return s.explain(r.number, err)
		}
		return s.describe(w, r)
	}
}

// explain distinguishes an operation that has ended from one that never existed.
func (s *Server) explain(number int64, err error) error {
	if !errors.Is(err, agent.ErrUnknown) {
		return err
	} else if _, _, err := s.find(number); err != nil {
		return err
	}
	return refuse(http.StatusConflict, "operation %d has ended", number)
}
