package engine

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

const (
	holdsNote = "holds"
	maxHolds  = 32
	// oldHold is the age from which a hold has probably been forgotten.
	oldHold = 24 * time.Hour
)

// Refusals of Hold and Unhold.
var (
	ErrNoHold  = errors.New("there is no such hold")
	ErrBadHold = fmt.Errorf("a hold is named by one word of at most 64 bytes, and there are at most %d", maxHolds)
)

// Hold is a hold at one moment.
type Hold struct {
	Name string
	// Since is when it was first placed. Until is when it ends by itself, or zero if it never does.
	Since, Until time.Time
}

// Old reports whether the hold has stood for so long that its owner has probably forgotten it.
func (h Hold) Old(now time.Time) bool { return now.Sub(h.Since) >= oldHold }

type hold struct {
	name   string
	placed int64 // in Unix seconds, or 0 while the clock is not set
	age    age
	// limit is the age at which it ends, or 0 for that of the policy.
	limit time.Duration
}

// Hold keeps installs and restarts back, across restarts of the agent too, until
// each name has been given to Unhold. One that has begun goes on.
func (e *Engine) Hold(name string) error { return e.HoldFor(name, 0) }

// HoldFor is Hold for a time, from now. To place a hold again replaces its limit. With 0, Policy.HoldLimit applies.
func (e *Engine) HoldFor(name string, limit time.Duration) (err error) {
	e.update(func() {
		holds := slices.Clone(e.holds)
		i := slices.IndexFunc(holds, func(h hold) bool { return h.name == name })
		if i < 0 && (name == "" || len(name) > 64 || len(holds) == maxHolds || strings.ContainsFunc(name, breaksWord)) {
			err = ErrBadHold
			return
		} else if i < 0 {
			i, holds = len(holds), append(holds, hold{name: name, age: age{since: time.Now()}})
			holds[i].age.redate(e.cfg.Clock, &holds[i].placed)
		}
		if holds[i].limit = 0; limit > 0 {
			holds[i].limit = time.Since(holds[i].age.since) + limit
		}
		if len(holds) == len(e.holds) && holds[i].limit == e.holds[i].limit && e.holdsErr == nil {
			return
		}
		if err = e.saveHoldsLocked(holds); err != nil {
			return
		} else if len(holds) > len(e.holds) {
			e.cfg.Observe(proto.Event{Type: proto.HoldPlaced, Message: name})
		}
		e.holds = holds
	})
	return err
}

func breaksWord(r rune) bool {
	return !unicode.IsGraphic(r) || unicode.IsSpace(r) || r == unicode.ReplacementChar
}

// Unhold releases a hold.
func (e *Engine) Unhold(name string) (err error) {
	e.update(func() {
		holds := slices.DeleteFunc(slices.Clone(e.holds), func(h hold) bool { return h.name == name })
		if len(holds) == len(e.holds) {
			err = ErrNoHold
		} else if err = e.saveHoldsLocked(holds); err == nil {
			e.holds = holds
			e.cfg.Observe(proto.Event{Type: proto.HoldReleased, Message: name})
		}
	})
	return err
}

// reviewHoldsLocked ends the holds that have reached their limit. It returns when to look again, or 0.
func (e *Engine) reviewHoldsLocked() (next time.Duration) {
	var kept []hold
	changed := false
	for _, h := range e.holds {
		changed = h.age.redate(e.cfg.Clock, &h.placed) || changed
		limit := cmp.Or(h.limit, e.policy.HoldLimit)
		left := limit - time.Since(h.age.since)
		if limit > 0 && left <= 0 {
			changed = true
			e.cfg.Observe(proto.Event{Type: proto.HoldExpired, Message: h.name})
			continue
		} else if limit > 0 {
			next = min(cmp.Or(next, lookAgain), left)
		}
		kept = append(kept, h)
	}
	if e.holds = kept; changed {
		if err := e.saveHoldsLocked(kept); err != nil {
			logx.Warnf("the holds could not be stored: %v", err)
		}
	}
	return next
}

func (e *Engine) holdNamesLocked() (names []string) {
	for _, h := range e.holds {
		names = append(names, h.name)
	}
	return names
}

func (e *Engine) holdDetailsLocked() (details []Hold) {
	for _, h := range e.holds {
		now, _ := e.cfg.Clock()
		d := Hold{Name: h.name, Since: now.Add(-time.Since(h.age.since)).Truncate(time.Second)}
		if stored := time.Unix(h.placed, 0); stored.Sub(d.Since).Abs() <= clockStep {
			d.Since = stored // which is the same at each call
		}
		if limit := cmp.Or(h.limit, e.policy.HoldLimit); limit > 0 {
			d.Until = d.Since.Add(limit).Truncate(time.Second)
		}
		details = append(details, d)
	}
	return details
}

// saveHoldsLocked writes the names as the first release reads them, and the times beside them.
func (e *Engine) saveHoldsLocked(holds []hold) error {
	var note []byte // no note needs no space, so the last hold can go on a full disk
	if len(holds) > 0 {
		note = jsonx.Marshal(func(w *jsonx.Writer) {
			var names []string
			w.BeginArray("times")
			for _, h := range holds {
				names = append(names, h.name)
				w.BeginObject("")
				w.OptInt("placed", h.placed)
				w.OptInt("limit", int64((h.limit+time.Second-1)/time.Second))
				w.EndObject()
			}
			w.EndArray()
			w.Strings("names", names)
		})
	}
	e.holdsErr = e.cfg.Store.SaveNote(holdsNote, note)
	return e.holdsErr
}

func loadHolds(store *fsstate.Store) (holds []hold) {
	note := jsonx.Root(store.Note(holdsNote))
	for _, name := range note.Strings("names") {
		holds = append(holds, hold{name: name, age: age{since: time.Now()}})
	}
	i := 0
	for times := range note.Objects("times") {
		if i < len(holds) {
			holds[i].placed, holds[i].limit = times.Int("placed"), time.Duration(min(times.Int("limit"), 1<<31))*time.Second
		}
		i++
	}
	return holds
}
