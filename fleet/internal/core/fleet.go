// Package core holds the rules of the fleet, and the SQL that keeps them. It
// knows no HTTP. Its types are also the bodies of the API.
//
// Each method for people takes an Actor, and shows or changes only what is that
// actor's. The methods for devices are in device.go and work.go.
package core

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"sm-agent/fleet/internal/blob"
	"sm-agent/fleet/internal/db"
)

// Fleet is the whole of the server's data.
type Fleet struct {
	DB    *db.DB
	Blobs blob.Store
	// SpoolDir takes an upload while it is being hashed.
	SpoolDir string
	Clock    func() time.Time
	// OnlineFor is how long after it was last seen a unit counts as online.
	OnlineFor time.Duration
	// Nudge asks for Review to be called soon. A lost one only delays that.
	Nudge func(Nudge)
}

// Nudge names a service that has something to be reviewed.
type Nudge struct {
	Service int64 `json:"service"`
	// Fill says that there may be units to take in, and not only results to judge.
	Fill bool `json:"fill"`
}

func (f *Fleet) now() Time { return Time(f.Clock().Unix()) }

func (f *Fleet) onlineSince() Time { return Time(f.Clock().Add(-f.OnlineFor).Unix()) }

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

// change is a transaction, made for an actor or by the server itself.
type change struct {
	*db.Tx
	*Fleet
	ctx    context.Context
	actor  Actor
	now    Time
	nudges []Nudge
}

// system is the actor of jobs and devices.
var system = Actor{Name: "sm-fleet", Role: Admin}

func (f *Fleet) change(ctx context.Context, actor Actor, work func(*change) error) error {
	if actor.Role != Admin && actor.Role != Manager {
		return refuse(Forbidden, "a viewer cannot change anything")
	}
	var c *change
	err := f.DB.Transact(ctx, func(tx *db.Tx) error {
		c = &change{Tx: tx, Fleet: f, ctx: ctx, actor: actor, now: f.now()}
		return work(c)
	})
	if err == nil {
		for _, nudge := range c.nudges {
			f.Nudge(nudge)
		}
	}
	return err
}

func (c *change) exec(query string, args ...any) error {
	_, err := c.Exec(c.ctx, query, args...)
	return err
}

func (c *change) touch(query string, args ...any) error {
	_, err := c.Touch(c.ctx, query, args...)
	return err
}

// one runs a statement that must change a row.
func (c *change) one(what, query string, args ...any) error {
	n, err := c.Exec(c.ctx, query, args...)
	if err == nil && n == 0 {
		return refuse(NotFound, "there is no such %s", what)
	}
	return explain(err, what)
}

// lock lets one transaction at a time change who is to have which version of a service.
func (c *change) lock(service int64) error {
	return c.one("service", "UPDATE services SET last_rank = last_rank WHERE id = ?", service)
}

func (c *change) refill(service int64) { c.nudges = append(c.nudges, Nudge{service, true}) }

const maxName = 128

// checkName trims a name that people will read and search for.
func checkName(field string, name *string) error {
	if *name = strings.TrimSpace(*name); *name == "" {
		return refuse(Invalid, "%s: is missing", field)
	}
	return checkText(field, *name, maxName)
}

func checkText(field, text string, limit int) error {
	if len(text) > limit {
		return refuse(Invalid, "%s: is longer than the limit of %d bytes", field, limit)
	} else if !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl) {
		return refuse(Invalid, "%s: must be UTF-8 with no control character", field)
	}
	return nil
}

// checkSlug is checkName for a name that stands in a URL.
func checkSlug(field string, name *string) error {
	if err := checkName(field, name); err != nil {
		return err
	}
	odd := func(r rune) bool {
		return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("._:@+-", r)
	}
	if strings.ContainsFunc(*name, odd) || strings.Trim(*name, ".") == "" {
		return refuse(Invalid, "%s: %q may only have ASCII letters, digits and . _ : @ + -", field, *name)
	}
	return nil
}

// tidy makes a device's text fit to be stored.
func tidy(text string, limit int) string {
	return strings.ReplaceAll(strings.ToValidUTF8(text[:min(len(text), limit)], ""), "\x00", "")
}

// HashToken is how a token is stored. It has too much entropy to need a slow hash.
func HashToken(token string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(token))) }

func newToken(prefix string) string { return prefix + "_" + rand.Text() }
