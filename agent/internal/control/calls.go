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
	// The seconds that a flush waits, unless it says, and at most.
	flushSeconds, maxFlushSeconds = 10, 600
	// sizeTimeout bounds the asking for sizes, of all files together.
	sizeTimeout = 2 * time.Minute
)

func (s *Server) status(x *exchange) error {
	_, last := s.Events.Span() // first, so that to follow from here misses nothing
	status := s.Engine.Status()
	links, _ := s.Tracker.snapshot()
	id, err := s.Identity.DeviceID(s.Settings.DeviceID)
	mode := "auto"
	if status.Manual {
		mode = "manual"
	}
	return x.answer(func(w *jsonx.Writer) {
		w.String("version", s.Version)
		w.Int("pid", int64(os.Getpid()))
		if w.OptString("deviceId", id); err != nil {
			w.String("deviceIdError", err.Error())
		}
		w.String("stateDir", s.Settings.StateDir)
		w.String("mode", mode)
		w.OptBool("trial", s.OnTrial)
		s.writeRun(w)
		w.Int("lastEvent", last)
		w.Strings("holds", status.Holds)
		w.BeginArray("links")
		for _, link := range links {
			w.BeginObject("")
			w.String("front", link.Front)
			w.Bool("connected", link.Type == proto.ConnectionUp)
			w.OptString("detail", link.Message)
			w.EndObject()
		}
		w.EndArray()
		w.BeginArray("operations")
		for i := range status.Operations {
			w.BeginObject("")
			s.writeState(w, &status.Operations[i])
			w.EndObject()
		}
		w.EndArray()
	})
}

// writeRun writes what tells one start from the next, which the process id does not.
func (s *Server) writeRun(w *jsonx.Writer) {
	first, _ := s.Events.Span()
	w.Int("firstEvent", first)
}

func (s *Server) writeState(w *jsonx.Writer, op *agent.OperationStatus) {
	w.Int("operation", op.Number)
	if w.String("kind", string(op.Kind)); op.ID != "" {
		w.Raw("id", jsonx.Value(op.ID))
	}
	w.String("front", op.Front)
	w.OptBool("critical", op.Critical)
	w.String("state", string(op.State))
	w.OptString("waitsFor", op.WaitsFor)
	_, downloads := s.Tracker.snapshot()
	for _, d := range downloads {
		if d.Operation == op.Number {
			w.BeginObject("download")
			w.String("name", d.Name)
			w.Int("bytes", d.Bytes)
			w.OptInt("total", max(d.Total, 0))
			w.EndObject()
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

// hold looks for an install once the hold is placed: none begins after that.
func (s *Server) hold(x *exchange) error {
	change := s.Engine.Hold
	if x.method == http.MethodDelete {
		change = s.Engine.Unhold
	}
	if err := change(x.name); err != nil {
		return err
	}
	return x.answer(func(w *jsonx.Writer) {
		w.Strings("holds", s.Engine.Status().Holds)
		w.Bool("installing", s.OnTrial || s.count(agent.Installing) > 0)
	})
}

func (s *Server) check(x *exchange) error {
	s.Engine.Wake()
	x.status = http.StatusAccepted
	return x.answer(func(*jsonx.Writer) {})
}

func (s *Server) flush(x *exchange) error {
	seconds, err := x.whole("timeout", flushSeconds)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(x.ctx, time.Duration(min(seconds, maxFlushSeconds))*time.Second)
	defer cancel()
	s.Engine.Wake()
	_ = s.Engine.Flush(ctx) // the count tells
	return x.answer(func(w *jsonx.Writer) { w.Int("unsent", s.count(agent.Unsent)) })
}

func (s *Server) reportFailure(x *exchange) error {
	doc, err := jsonx.Parse(x.body)
	root := jsonx.Root(doc)
	failure := proto.ReadRunFailure(root)
	if err = cmp.Or(err, root.Err()); err != nil {
		return &Error{http.StatusBadRequest, err.Error()}
	} else if s.ReportFailure == nil {
		return refuse(http.StatusConflict, "there is nobody to tell: fleet-url is not set")
	} else if err := s.ReportFailure(failure); err != nil {
		return err
	}
	x.status = http.StatusAccepted
	return x.answer(failure.Write)
}

func (x *exchange) sizeContext() (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(x.ctx, sizeTimeout, refuse(http.StatusGatewayTimeout, "the size was not told within %v", sizeTimeout))
}

func (s *Server) size(x *exchange) error {
	file, err := proto.ParseFile(x.body)
	if x.freeRoom(); err != nil {
		return &Error{http.StatusBadRequest, err.Error()}
	}
	ctx, cancel := x.sizeContext()
	defer cancel()
	size, err := s.Engine.Size(ctx, file)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	} else if err != nil {
		return &Error{http.StatusBadGateway, err.Error()}
	}
	return x.answer(func(w *jsonx.Writer) { writeSize(w, size) })
}

func (s *Server) sizes(x *exchange) error {
	ctx, cancel := x.sizeContext()
	defer cancel()
	sizes, err := s.Engine.Sizes(ctx, x.number)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	} else if err != nil {
		return s.explain(x.number, err)
	}
	return x.answer(func(w *jsonx.Writer) {
		var total proto.Size
		w.BeginArray("modules")
		for _, m := range sizes {
			w.BeginObject("")
			if w.String("name", m.Name); m.Err != nil {
				m.Size = proto.Size{Bytes: -1}
				w.String("error", m.Err.Error())
			}
			writeSize(w, m.Size)
			w.EndObject()
			if m.Bytes < 0 || total.Bytes < 0 {
				total = proto.Size{Bytes: -1}
			} else {
				total = proto.Size{Bytes: total.Bytes + m.Bytes, Estimate: total.Estimate || m.Estimate}
			}
		}
		w.EndArray()
		writeSize(w, total)
	})
}

func writeSize(w *jsonx.Writer, size proto.Size) {
	if size.Bytes >= 0 {
		w.Int("bytes", size.Bytes)
		w.OptBool("estimate", size.Estimate)
	}
}

func (s *Server) events(x *exchange) (err error) {
	_, after := s.Events.Span()
	if x.query.Get("after") != "now" {
		if after, err = x.whole("after", 0); err != nil {
			return err
		}
	}
	x.lines = true
	reader := s.Events.After(after)
	for {
		last := !x.on("follow") || x.ctx.Err() != nil
		more, err := reader.Drain(x.event)
		if err != nil || last {
			return err
		} else if err := x.flush(false); err != nil {
			return err
		}
		select {
		case <-more:
		case <-x.ctx.Done():
		}
	}
}
