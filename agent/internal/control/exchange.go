package control

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"syscall"
	"time"

	"sm-agent/agent"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/text"
	"sm-agent/proto"
)

const (
	// chunk is how much of an answer gathers before it is sent.
	chunk = 8 << 10
	// writeTimeout is how long a client may leave an answer unread, unless it follows.
	writeTimeout = time.Minute
)

// exchange is a request and its answer. A connection carries one.
type exchange struct {
	request
	conn *net.UnixConn
	// ctx ends when the client has gone, or the agent is stopping.
	ctx context.Context
	// number or name is the part of the path that varies.
	number int64
	name   string
	// freeRoom is called as soon as the body is no longer needed.
	freeRoom func()

	status  int
	header  string // further lines
	lines   bool   // whether the answer is a JSON object on each line
	pending []byte
	begun   bool // whether the head has been sent
	err     error
}

// Write adds to the answer's body.
func (x *exchange) Write(p []byte) (int, error) {
	if x.pending = append(x.pending, p...); len(x.pending) >= chunk {
		return len(p), x.flush(false)
	}
	return len(p), x.err
}

// flush sends what is pending. A short answer goes with its length, and a long
// one in chunks, so that a client can tell if it was cut short.
func (x *exchange) flush(last bool) error {
	var out []byte
	chunked := !x.old && (x.begun || !last)
	if !x.begun {
		typ, framing := "json", ""
		if x.lines {
			typ = "x-ndjson"
		}
		if chunked {
			framing = "Transfer-Encoding: chunked\r\n"
		} else if last {
			framing = fmt.Sprintf("Content-Length: %d\r\n", len(x.pending))
		}
		out = fmt.Appendf(out, "HTTP/1.1 %d %s\r\nContent-Type: application/%s\r\nConnection: close\r\n%s%s\r\n",
			x.status, http.StatusText(x.status), typ, framing, x.header)
	}
	switch {
	case x.method == http.MethodHead:
	case !chunked:
		out = append(out, x.pending...)
	case len(x.pending) > 0:
		out = fmt.Appendf(out, "%x\r\n%s\r\n", len(x.pending), x.pending)
	}
	if chunked && last {
		out = append(out, "0\r\n\r\n"...)
	}
	if x.begun, x.pending = true, x.pending[:0]; x.err == nil && len(out) > 0 {
		if !x.lines {
			_ = x.conn.SetWriteDeadline(time.Now().Add(writeTimeout)) // if it is closed, the write says so
		}
		_, x.err = x.conn.Write(out)
	}
	return x.err
}

// answer adds an object, as a line.
func (x *exchange) answer(fill func(*jsonx.Writer)) error {
	return x.line(jsonx.Marshal(fill))
}

func (x *exchange) event(e *proto.Event) error { return x.line(proto.MarshalEvent(e)) }

func (x *exchange) line(object []byte) error {
	_, err := x.Write(append(object, '\n'))
	return err
}

// finish ends the answer. An error is the whole answer, or the last line of a
// stream. Any other answer that has begun is left visibly unfinished.
func (x *exchange) finish(err error) {
	if err != nil {
		if !x.begun {
			x.status, x.pending, x.lines = statusOf(err), nil, false
		} else if !x.lines {
			return
		}
		_ = x.answer(func(w *jsonx.Writer) { w.String("error", err.Error()) }) // as below
	}
	_ = x.flush(true) // there is nobody left to tell
}

func statusOf(err error) int {
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal.Status
	}
	switch {
	case errors.Is(err, agent.ErrUnknown), errors.Is(err, agent.ErrNoHold):
		return http.StatusNotFound
	case errors.Is(err, agent.ErrTooLate):
		return http.StatusConflict
	case errors.Is(err, agent.ErrBadHold):
		return http.StatusBadRequest
	case errors.Is(err, syscall.ENOSPC):
		return http.StatusInsufficientStorage
	}
	return http.StatusInternalServerError
}

// on reports whether a switch is given, as in ?wait or ?wait=true. route has checked it.
func (x *exchange) on(name string) bool {
	yes, _ := strconv.ParseBool(x.query.Get(name))
	return x.query.Has(name) && (x.query.Get(name) == "" || yes)
}

// whole reads a parameter that is a whole number.
func (x *exchange) whole(name string, fallback int64) (int64, error) {
	if !x.query.Has(name) {
		return fallback, nil
	}
	n, err := strconv.ParseUint(x.query.Get(name), 10, 63)
	if err != nil {
		return 0, refuse(http.StatusBadRequest, "%s: %s is not a whole number", name, text.Quote(x.query.Get(name)))
	}
	return int64(n), nil
}
