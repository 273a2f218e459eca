package control

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"syscall"

	"sm-agent/agent"
	"sm-agent/internal/jsonx"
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

// readError is the refusal of a request whose header, query or body could not be read.
func readError(part string, err error) error {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return refuse(http.StatusRequestTimeout, "the request's %s did not come within the limit of %v", part, readTimeout)
	}
	return refuse(http.StatusBadRequest, "the request's %s is not valid HTTP: %.200s", part, err.Error())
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

func marshalError(err error) []byte {
	return jsonx.Marshal(func(out *jsonx.Writer) { out.String("error", err.Error()) })
}
