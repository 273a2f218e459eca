package control

import (
	"net/http"
	"time"

	"sm-agent/internal/jsonx"
	"sm-agent/proto"
)

// writeTimeout is how long a client may leave a response unread, unless it is a stream.
const writeTimeout = time.Minute

// response writes one JSON object, or a stream with an object on each line.
type response struct {
	http.ResponseWriter
	conn *conn
	// status and stream can be set until the first write.
	status  int
	stream  bool
	started bool
}

func (w *response) Write(p []byte) (int, error) {
	if !w.started {
		w.started = true
		if w.stream {
			w.Header().Set("Content-Type", "application/x-ndjson")
		} else {
			w.Header().Set("Content-Type", "application/json")
		}
		w.WriteHeader(w.status)
	}
	if !w.stream {
		_ = w.conn.SetWriteDeadline(time.Now().Add(writeTimeout)) // if it is closed, the write fails too
	}
	return w.ResponseWriter.Write(p)
}

// flush sends what has been written, or at least the header.
func (w *response) flush() error {
	if _, err := w.Write(nil); err != nil {
		return err
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *response) writeObject(fill func(*jsonx.Writer)) error {
	return w.writeLine(jsonx.Marshal(fill))
}

func (w *response) writeEvent(e *proto.Event) error { return w.writeLine(proto.MarshalEvent(e)) }

func (w *response) writeLine(object []byte) error {
	_, err := w.Write(append(object, '\n'))
	return err
}

// writeError makes err the whole response, or the last line of a stream. Any other
// response that has started is aborted, so that the client can tell it is incomplete.
func (w *response) writeError(err error) {
	if !w.started {
		w.status, w.stream = statusOf(err), false
	} else if !w.stream {
		panic(http.ErrAbortHandler)
	}
	_ = w.writeLine(marshalError(err)) // if this fails, there is nobody left to tell
}
