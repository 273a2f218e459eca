package control

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"

	"sm-agent/proto"
)

const (
	maxHeader = 8 << 10
	// smallBody is how much of a body is read without asking for room.
	smallBody = 32 << 10
	// maxWire leaves room for the framing of a body that comes in small chunks.
	maxWire = 8 * proto.MaxRequestBytes
)

// Error is a refusal, with its HTTP status.
type Error struct {
	Status int
	Reason string
}

func (e *Error) Error() string { return e.Reason }

func refuse(status int, format string, args ...any) error {
	return &Error{status, fmt.Sprintf(format, args...)}
}

// request is one HTTP request, read whole.
type request struct {
	method, path string
	query        url.Values
	body         []byte
	// old is HTTP/1.0, which has no chunks.
	old bool
}

// readRequest returns io.EOF if the peer sent nothing, and otherwise fails with
// an Error. It calls makeRoom before it reads more than smallBody.
func readRequest(conn io.ReadWriter, makeRoom func() error) (request, error) {
	wire := &io.LimitedReader{R: conn, N: maxHeader}
	head, err := http.ReadRequest(bufio.NewReaderSize(wire, 1024))
	switch {
	case err != nil && wire.N == maxHeader:
		return request{}, io.EOF
	case err != nil && wire.N == 0:
		return request{}, refuse(http.StatusRequestHeaderFieldsTooLarge, "the header is larger than the limit of 8 KiB")
	case err != nil:
		return request{}, unreadable("header", err)
	}
	r := request{method: head.Method, path: head.URL.Path, old: !head.ProtoAtLeast(1, 1)}
	tooLarge := &Error{http.StatusRequestEntityTooLarge, proto.ErrTooLarge.Error()}
	r.query, err = url.ParseQuery(head.URL.RawQuery)
	switch expect := head.Header.Get("Expect"); {
	case err != nil:
		return r, unreadable("query", err)
	case head.ProtoMajor != 1:
		return r, refuse(http.StatusHTTPVersionNotSupported, "only HTTP/1.0 and HTTP/1.1 are spoken")
	case head.ContentLength > proto.MaxRequestBytes:
		return r, tooLarge
	case expect == "" || r.old:
	case !strings.EqualFold(expect, "100-continue"):
		return r, refuse(http.StatusExpectationFailed, "only 100-continue can be expected")
	default:
		_, _ = io.WriteString(conn, "HTTP/1.1 100 Continue\r\n\r\n") // the next read fails too
	}

	wire.N = maxWire
	var body bytes.Buffer
	if _, err = body.ReadFrom(io.LimitReader(head.Body, smallBody)); err == nil && body.Len() == smallBody {
		if err := makeRoom(); err != nil {
			return r, err
		}
		body.Grow(int(max(head.ContentLength-smallBody, 0)) + bytes.MinRead)
		_, err = body.ReadFrom(io.LimitReader(head.Body, proto.MaxRequestBytes+1-smallBody))
	}
	if body.Len() > proto.MaxRequestBytes || wire.N == 0 {
		return r, tooLarge
	} else if err != nil {
		return r, unreadable("body", err)
	}
	r.body = body.Bytes()
	return r, nil
}

func unreadable(part string, err error) error {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return refuse(http.StatusRequestTimeout, "the request's %s did not come within the limit of %v", part, readTimeout)
	}
	return refuse(http.StatusBadRequest, "the request's %s is not valid HTTP: %.200s", part, err.Error())
}
