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
	patience time.Duration
	// until is when the whole must have come. Zero is never.
	until time.Time
}

// Resolve implements huma.Resolver.
func (s *stream) Resolve(ctx huma.Context) []error {
	s.http = ctx
	return nil
}

// upTo returns the body. One that says it is too long is refused unread.
func (s *stream) upTo(limit int64, patience time.Duration, advice string) (io.Reader, error) {
	s.left, s.patience = limit, patience
	_ = controller(s.http).SetWriteDeadline(time.Time{}) // the answer is far off, and fits a socket's buffer
	s.tooLarge = huma.NewError(http.StatusRequestEntityTooLarge,
		fmt.Sprintf("the file is larger than the limit of %d bytes; %s", limit, advice))
	if length, _ := strconv.ParseInt(s.http.Header("Content-Length"), 10, 64); length > limit { // with none, Read tells
		return nil, s.tooLarge
	}
	return s, nil
}

func (s *stream) Read(p []byte) (int, error) {
	deadline := time.Now().Add(s.patience)
	if !s.until.IsZero() && s.until.Before(deadline) {
		deadline = s.until
	}
	_ = s.http.SetReadDeadline(deadline) // a test's recorder has no deadlines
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
type patientWriter struct {
	http     huma.Context
	patience time.Duration
}

func (p patientWriter) Write(data []byte) (int, error) {
	_ = controller(p.http).SetWriteDeadline(time.Now().Add(p.patience)) // as in Read
	n, err := p.http.BodyWriter().Write(data)
	if err != nil {
		err = context.Canceled // the client has gone, which is no fault of the server's
	}
	return n, err
}

func controller(ctx huma.Context) *http.ResponseController {
	_, w := humago.Unwrap(ctx)
	return http.NewResponseController(w)
}
