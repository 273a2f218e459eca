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
	"sm-agent/internal/zone"
	"sm-agent/proto"
)

// Done is the state of an operation that has a result.
const Done agent.State = "done"

// enter submits an operation. A repeat of one in progress stands for that one.
func (s *Server) enter(op proto.Operation) (*waiter, error) {
	var err error
	w := s.results.expect(func() (number int64) {
		number, err = s.port.Submit(agent.Request{Operation: op, Local: true})
		return number
	})
	if err != nil && !errors.Is(err, agent.ErrDuplicate) {
		s.results.forget(w)
		return nil, &Error{http.StatusServiceUnavailable, err.Error()}
	}
	return w, nil
}

func (s *Server) software(x *exchange) error {
	w, err := s.enter(proto.Operation{Kind: proto.KindList})
	if err != nil {
		return err
	}
	defer s.results.forget(w)
	report, err := s.await(x, w, true, 0)
	if err != nil {
		return err
	} else if report.Result.List == nil {
		return errors.New(cmp.Or(report.Result.Reason, "the stored list could not be read"))
	}
	if err := proto.WriteResponse(x, "", &report.Result); err != nil {
		return err
	}
	return x.line(nil)
}

func (s *Server) submit(x *exchange) error {
	kind := proto.Kind(x.name)
	if kind == proto.KindRestart && len(x.body) == 0 {
		x.body = []byte("{}")
	}
	op, err := proto.ParseRequest(kind, x.body)
	if err == nil {
		_, err = zone.Load(op.Schedule.Zone)
	}
	if err != nil {
		return &Error{http.StatusBadRequest, err.Error()}
	}
	// The plan is all that a dry run is for, and it is not kept.
	waits := x.on("wait") || x.on("follow") || op.DryRun
	_, after := s.Events.Span()
	w, err := s.enter(op)
	if x.freeRoom(); err != nil {
		return err
	}
	defer s.results.forget(w)
	x.number, x.header = w.number, fmt.Sprintf("Location: /v1/operations/%d\r\n", w.number)
	if waits {
		return s.outcome(x, w, true, after)
	}
	x.status = http.StatusAccepted
	return s.describe(x)
}

func (s *Server) operation(x *exchange) error {
	if !x.on("wait") && !x.on("follow") {
		return s.describe(x)
	}
	_, last := s.Events.Span()
	after, err := x.whole("after", last)
	if err != nil {
		return err
	}
	w := s.results.expect(func() int64 { return x.number })
	defer s.results.forget(w)
	state, _, err := s.find(x.number)
	if err != nil {
		return err
	}
	return s.outcome(x, w, state != nil && state.Front == FrontName, after)
}

// find returns the state of an unfinished operation, or else its result.
func (s *Server) find(number int64) (*agent.OperationStatus, *agent.Report, error) {
	for _, op := range s.Engine.Status().Operations {
		if op.Number == number && op.State != agent.Unsent {
			return &op, nil, nil
		}
	}
	if report := cmp.Or(s.Engine.Result(number), s.results.brief(number)); report != nil {
		return nil, report, nil
	} else if s.OnTrial {
		return nil, nil, refuse(http.StatusServiceUnavailable, "a new binary is on trial: ask for operation %d once it has been judged", number)
	}
	return nil, nil, refuse(http.StatusNotFound, "there is no operation %d, or its result is no longer kept", number)
}

// describe answers with the state or the result that an operation has now.
func (s *Server) describe(x *exchange) error {
	state, report, err := s.find(x.number)
	if err != nil {
		return err
	} else if state != nil {
		return x.answer(func(w *jsonx.Writer) { s.writeState(w, state) })
	}
	return writeReport(x, report)
}

// outcome answers with an operation's result, when it has one. For a client that
// follows, the number and the events after the given one come first.
func (s *Server) outcome(x *exchange, w *waiter, ours bool, after int64) error {
	if x.lines = x.on("follow"); x.lines {
		_ = x.answer(func(out *jsonx.Writer) { // the next flush tells
			out.Int("operation", w.number)
			out.Int("after", after)
		})
	}
	report, err := s.await(x, w, ours, after)
	if err != nil {
		return err
	}
	return writeReport(x, report)
}

// await waits for a result. If it is not ours, it will not come through the
// port, and is looked for after each event.
func (s *Server) await(x *exchange, w *waiter, ours bool, after int64) (report *agent.Report, err error) {
	if !x.lines {
		_, after = s.Events.Span()
	}
	reader := s.Events.After(after)
	look := func() {
		if !ours {
			_, report, err = s.find(w.number)
			return
		}
		select {
		case <-w.done:
			report = &w.report
		default:
		}
	}
	for {
		stopped := context.Cause(x.ctx)
		look()
		more, failure := reader.Drain(func(e *proto.Event) error {
			if x.lines && (e.Operation == w.number || e.Type == proto.EventsMissed) {
				return x.event(e)
			}
			return nil
		})
		if x.lines && failure == nil {
			failure = x.flush(false)
		}
		if report != nil {
			return report, failure
		} else if err := cmp.Or(err, failure, stopped); err != nil {
			return nil, fmt.Errorf("operation %d: %w", w.number, err)
		}
		if look(); report != nil || err != nil { // it may have ended among those events
			continue
		}
		select {
		case <-more:
		case <-w.done:
		case <-x.ctx.Done():
		}
	}
}

// writeReport streams the result in as the last field, since its list can be long.
func writeReport(x *exchange, r *agent.Report) error {
	head := jsonx.Marshal(func(w *jsonx.Writer) {
		w.Int("operation", r.Number)
		w.String("kind", string(r.Operation.Kind))
		w.String("state", string(Done))
	})
	_, _ = x.Write(append(head[:len(head)-1], `,"result":`...)) // an exchange keeps its first error
	if err := proto.WriteResponse(x, r.Operation.ID, &r.Result); err != nil {
		return err
	}
	_, err := io.WriteString(x, "}\n")
	return err
}

// steer makes a call of one of the engine's verbs for an operation.
func steer(verb func(*agent.Engine, int64) error) func(*Server, *exchange) error {
	return func(s *Server, x *exchange) error {
		if err := verb(s.Engine, x.number); err != nil {
			return s.explain(x.number, err)
		}
		return s.describe(x)
	}
}

// explain tells an operation that has ended from one that there never was.
func (s *Server) explain(number int64, err error) error {
	if !errors.Is(err, agent.ErrUnknown) {
		return err
	} else if _, _, err := s.find(number); err != nil {
		return err
	}
	return refuse(http.StatusConflict, "operation %d has ended", number)
}
