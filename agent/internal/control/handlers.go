package control

import (
	"cmp"
	"context"
	"net/http"
	"os"
	"time"

	"sm-agent/agent"
	"sm-agent/internal/jsonx"
	"sm-agent/proto"
)

const (
	// A flush waits flushSeconds by default, and maxFlushSeconds at most.
	flushSeconds, maxFlushSeconds = 10, 600
	// sizeTimeout limits a size query, for all of its files together.
	sizeTimeout = 2 * time.Minute
)

func (s *Server) status(w *response, _ *request) error {
	_, last := s.Events.Span() // read first, so that a client that follows from here misses nothing
	status := s.Engine.Status()
	links, _ := s.Tracker.snapshot()
	id, err := s.Identity.DeviceID(s.Settings.DeviceID)
	mode := "auto"
	if status.Manual {
		mode = "manual"
	}
	return w.writeObject(func(out *jsonx.Writer) {
		out.String("version", s.Version)
		out.Int("pid", int64(os.Getpid()))
		if out.OptString("deviceId", id); err != nil {
			out.String("deviceIdError", err.Error())
		}
		out.String("stateDir", s.Settings.StateDir)
		out.String("mode", mode)
		out.OptBool("trial", s.OnTrial)
		s.writeFirstEvent(out)
		out.Int("lastEvent", last)
		writeHolds(out, status)
		out.BeginArray("links")
		for _, link := range links {
			out.BeginObject("")
			out.String("front", link.Front)
			out.Bool("connected", link.Type == proto.ConnectionUp)
			out.OptString("detail", link.Message)
			out.EndObject()
		}
		out.EndArray()
		out.BeginArray("operations")
		for i := range status.Operations {
			out.BeginObject("")
			s.writeState(out, &status.Operations[i])
			out.EndObject()
		}
		out.EndArray()
	})
}

// writeFirstEvent identifies this run of the agent. The process id cannot, since a restart keeps it.
func (s *Server) writeFirstEvent(out *jsonx.Writer) {
	first, _ := s.Events.Span()
	out.Int("firstEvent", first)
}

func (s *Server) writeState(out *jsonx.Writer, op *agent.OperationStatus) {
	out.Int("operation", op.Number)
	if out.String("kind", string(op.Kind)); op.ID != "" {
		out.Raw("id", jsonx.Value(op.ID))
	}
	out.String("front", op.Front)
	out.OptBool("critical", op.Critical)
	out.String("state", string(op.State))
	out.OptString("waitsFor", op.WaitsFor)
	_, downloads := s.Tracker.snapshot()
	for _, d := range downloads {
		if d.Operation == op.Number {
			out.BeginObject("download")
			out.String("name", d.Name)
			out.Int("bytes", d.Bytes)
			out.OptInt("total", max(d.Total, 0))
			out.EndObject()
		}
	}
}

func (s *Server) count(state agent.State) (n int64) {
	for _, op := range s.Engine.Status().Operations {
		if op.State == state {
			n++
		}
	}
	return n
}

func writeHolds(out *jsonx.Writer, status agent.Status) {
	if out.Strings("holds", status.Holds); len(status.Holds) == 0 {
		return
	}
	out.BeginArray("holdDetails")
	for _, h := range status.HoldDetails {
		out.BeginObject("")
		out.String("name", h.Name)
		if out.String("since", h.Since.UTC().Format(time.RFC3339)); !h.Until.IsZero() {
			out.String("until", h.Until.UTC().Format(time.RFC3339))
		}
		out.OptBool("old", h.Old(status.Time))
		out.EndObject()
	}
	out.EndArray()
}

// hold checks for a running install after it has placed the hold, since none can begin after that.
func (s *Server) hold(w *response, r *request) error {
	ttl, err := r.intParam("ttl", 0)
	switch {
	case err != nil:
	case r.query.Has("ttl") && (ttl == 0 || ttl > int64(proto.MaxTTL/time.Second)):
		err = refuse(http.StatusBadRequest, "ttl: must be from 1 second to the limit of 10 years")
	case r.Method == http.MethodDelete:
		err = s.Engine.Unhold(r.name)
	default:
		err = s.Engine.HoldFor(r.name, time.Duration(ttl)*time.Second)
	}
	if err != nil {
		return err
	}
	return w.writeObject(func(out *jsonx.Writer) {
		writeHolds(out, s.Engine.Status())
		out.Bool("installing", s.OnTrial || s.count(agent.Installing) > 0)
	})
}

func (s *Server) check(w *response, _ *request) error {
	s.Engine.Wake()
	w.status = http.StatusAccepted
	return w.writeObject(func(*jsonx.Writer) {})
}

func (s *Server) flush(w *response, r *request) error {
	seconds, err := r.intParam("timeout", flushSeconds)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(r.Context(), time.Duration(min(seconds, maxFlushSeconds))*time.Second)
	defer cancel()
	s.Engine.Wake()
	_ = s.Engine.Flush(ctx) // the count shows whether it finished
	return w.writeObject(func(out *jsonx.Writer) { out.Int("unsent", s.count(agent.Unsent)) })
}

func (s *Server) reportFailure(w *response, r *request) error {
	doc, err := jsonx.Parse(r.body)
	root := jsonx.Root(doc)
	failure := proto.ReadRunFailure(root)
	if err = cmp.Or(err, root.Err()); err != nil {
		return &Error{http.StatusBadRequest, err.Error()}
	} else if s.ReportFailure == nil {
		return refuse(http.StatusConflict, "the failure cannot be reported: fleet-url is not set")
	} else if err := s.ReportFailure(failure); err != nil {
		return err
	}
	w.status = http.StatusAccepted
	return w.writeObject(failure.Write)
}

func (r *request) sizeContext() (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(r.Context(), sizeTimeout, refuse(http.StatusGatewayTimeout, "the size was not known within %v", sizeTimeout))
}

func (s *Server) size(w *response, r *request) error {
	file, err := proto.ParseFile(r.body)
	if r.releaseBody(); err != nil {
		return &Error{http.StatusBadRequest, err.Error()}
	}
	ctx, cancel := r.sizeContext()
	defer cancel()
	size, err := s.Engine.Size(ctx, file)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	} else if err != nil {
		return &Error{http.StatusBadGateway, err.Error()}
	}
	return w.writeObject(func(out *jsonx.Writer) { writeSize(out, size) })
}

func (s *Server) sizes(w *response, r *request) error {
	ctx, cancel := r.sizeContext()
	defer cancel()
	sizes, err := s.Engine.Sizes(ctx, r.number)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	} else if err != nil {
		return s.explain(r.number, err)
	}
	return w.writeObject(func(out *jsonx.Writer) {
		var total proto.Size
		out.BeginArray("modules")
		for _, m := range sizes {
			out.BeginObject("")
			if out.String("name", m.Name); m.Err != nil {
				m.Size = proto.Size{Bytes: -1}
				out.String("error", m.Err.Error())
			}
			writeSize(out, m.Size)
			out.EndObject()
			if m.Bytes < 0 || total.Bytes < 0 {
				total = proto.Size{Bytes: -1}
			} else {
				total = proto.Size{Bytes: total.Bytes + m.Bytes, Estimate: total.Estimate || m.Estimate}
			}
		}
		out.EndArray()
		writeSize(out, total)
	})
}

func writeSize(out *jsonx.Writer, size proto.Size) {
	if size.Bytes >= 0 {
		out.Int("bytes", size.Bytes)
		out.OptBool("estimate", size.Estimate)
	}
}

func (s *Server) events(w *response, r *request) (err error) {
	_, after := s.Events.Span()
	if r.query.Get("after") != "now" {
		if after, err = r.intParam("after", 0); err != nil {
			return err
		}
	}
	w.stream = true
	reader := s.Events.After(after)
	for {
		last := !r.boolParam("follow") || r.Context().Err() != nil
		more, err := reader.Drain(w.writeEvent)
		if err != nil {
			return err
		} else if err := w.flush(); err != nil || last {
			return err
		}
		select {
		case <-more:
		case <-r.Context().Done():
		}
	}
}
