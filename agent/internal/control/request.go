package control

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"sm-agent/internal/text"
	"sm-agent/proto"
)

// smallBody is the size from which only one body is in memory at a time.
const smallBody = 32 << 10

// request is an HTTP request that has been read whole. Its context ends when
// the client has gone, or the agent is stopping.
type request struct {
	*http.Request
	query url.Values
	body  []byte
	// number or name is the variable part of the path.
	number int64
	name   string
	// largeBody is the server's semaphore, while this request holds it.
	largeBody chan struct{}
}

// read parses the query and reads the body. The caller must call releaseBody.
func (r *request) read(c *conn, largeBody chan struct{}) (err error) {
	tooLarge := &Error{http.StatusRequestEntityTooLarge, proto.ErrTooLarge.Error()}
	if r.query, err = url.ParseQuery(r.URL.RawQuery); err != nil {
		return readError("query", err)
	} else if r.ContentLength > proto.MaxRequestBytes {
		return tooLarge
	}
	var body bytes.Buffer
	if _, err = body.ReadFrom(io.LimitReader(r.Body, smallBody)); err == nil && body.Len() == smallBody {
		select {
		case largeBody <- struct{}{}:
			r.largeBody = largeBody
		case <-r.Context().Done():
			return context.Cause(r.Context())
		}
		// The time spent waiting for other clients does not count against this one.
		_ = c.SetReadDeadline(time.Now().Add(readTimeout))
		body.Grow(int(max(r.ContentLength-smallBody, 0)) + bytes.MinRead)
		_, err = body.ReadFrom(io.LimitReader(r.Body, proto.MaxRequestBytes+1-smallBody))
	}
	if body.Len() > proto.MaxRequestBytes {
		return tooLarge
	} else if err != nil {
		return readError("body", err)
	}
	r.body = body.Bytes()
	return c.SetReadDeadline(time.Time{})
}

// releaseBody lets the next large request in. A handler calls it before it waits.
func (r *request) releaseBody() {
	if r.largeBody != nil {
		<-r.largeBody
	}
	r.body, r.largeBody = nil, nil
}

// boolParam reports whether a parameter is on, as in ?wait or ?wait=true. The router has validated it.
func (r *request) boolParam(name string) bool {
	on, _ := strconv.ParseBool(r.query.Get(name))
	return r.query.Has(name) && (r.query.Get(name) == "" || on)
}

// intParam reads a parameter that is a whole number.
func (r *request) intParam(name string, fallback int64) (int64, error) {
	if !r.query.Has(name) {
		return fallback, nil
	}
	n, err := strconv.ParseUint(r.query.Get(name), 10, 63)
	if err != nil {
		return 0, refuse(http.StatusBadRequest, "%s: %s is not a whole number", name, text.Quote(r.query.Get(name)))
	}
	return int64(n), nil
}
