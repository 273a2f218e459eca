package api

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"
)

// stream is a body that its handler reads by itself. Its client may be slow, but not silent.
type stream struct {
	http     huma.Context
	left     int64
	tooLarge error
}

// Resolve implements huma.Resolver.
func (s *stream) Resolve(ctx huma.Context) []error {
	s.http = ctx
	return nil
}

// upTo returns the body. One that says it is too long is refused unread.
func (s *stream) upTo(limit int64, advice string) (io.Reader, error) {
	s.left = limit
	s.tooLarge = huma.NewError(http.StatusRequestEntityTooLarge, fmt.Sprintf("the file is larger than the limit of %d bytes; %s", limit, advice))
	if length, _ := strconv.ParseInt(s.http.Header("Content-Length"), 10, 64); length > limit { // with none, Read tells
		return nil, s.tooLarge
	}
	return s, nil
}

func (s *stream) Read(p []byte) (int, error) {
	_ = s.http.SetReadDeadline(time.Now().Add(patience)) // a test's recorder has no deadlines
	n, err := s.http.BodyReader().Read(p)
	if s.left -= int64(n); s.left < 0 {
		return 0, s.tooLarge
	} else if errors.Is(err, io.EOF) {
		_ = s.http.SetReadDeadline(time.Time{}) // or it would cancel the work that follows
	} else if err != nil {
		err = huma.Error400BadRequest("the file has not come whole: " + err.Error())
	}
	return n, err
}

// patientWriter is an answer whose client may be slow, but not silent.
type patientWriter struct{ http huma.Context }

func (p patientWriter) Write(data []byte) (int, error) {
	_, w := humago.Unwrap(p.http)
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(patience)) // as in Read
	n, err := w.Write(data)
	if err != nil {
		err = context.Canceled // the client has gone, which is no fault of the server's
	}
	return n, err
}

// patience is how long a client may be silent in the middle of a body.
const patience = time.Minute
