package core

import (
	"errors"
	"fmt"

	"sm-agent/fleet/internal/db"
)

// Fault is a kind of refusal.
type Fault int

// The kinds of refusal. What belongs to another owner is NotFound.
const (
	Invalid Fault = iota + 1
	NotFound
	Conflict
	Forbidden
	Unauthorized
)

// Error is a refusal, in words that may be shown to its cause.
type Error struct {
	Fault  Fault
	Reason string
}

func (e *Error) Error() string { return e.Reason }

func refuse(fault Fault, format string, args ...any) error {
	return &Error{fault, fmt.Sprintf(format, args...)}
}

// FaultOf returns 0 for an error that is not a refusal.
func FaultOf(err error) Fault {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Fault
	}
	return 0
}

// explain words the database's own refusals.
func explain(err error, what string) error {
	switch {
	case db.IsMissing(err):
		return refuse(NotFound, "there is no such %s", what)
	case db.IsDuplicate(err):
		return refuse(Conflict, "that %s exists already", what)
	case db.IsInUse(err):
		return refuse(Conflict, "the %s is in use", what)
	}
	return err
}
