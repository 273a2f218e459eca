package engine

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/proto"
)

const (
	holdsNote = "holds"
	maxHolds  = 32
)

// Refusals of Hold and Unhold.
var (
	ErrNoHold  = errors.New("there is no such hold")
	ErrBadHold = fmt.Errorf("a hold is named by one word of at most 64 bytes, and there are at most %d", maxHolds)
)

// Hold keeps installs and restarts back, across restarts of the agent too, until
// each name has been given to Unhold. One that has begun goes on.
func (e *Engine) Hold(name string) error {
	return e.changeHolds(proto.HoldPlaced, name, func(holds []string) ([]string, error) {
		switch {
		case slices.Contains(holds, name):
			return holds, nil
		case name == "" || len(name) > 64 || len(holds) == maxHolds,
			strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsGraphic(r) || unicode.IsSpace(r) || r == unicode.ReplacementChar }):
			return nil, ErrBadHold
		}
		return append(holds, name), nil
	})
}

// Unhold releases a hold.
func (e *Engine) Unhold(name string) error {
	return e.changeHolds(proto.HoldReleased, name, func(holds []string) ([]string, error) {
		if i := slices.Index(holds, name); i >= 0 {
			return slices.Delete(holds, i, i+1), nil
		}
		return nil, ErrNoHold
	})
}

func (e *Engine) changeHolds(typ proto.EventType, name string, change func([]string) ([]string, error)) (err error) {
	e.update(func() {
		var holds []string
		if holds, err = change(slices.Clone(e.holds)); err != nil || len(holds) == len(e.holds) && e.holdsErr == nil {
			return
		}
		var note []byte // no note needs no space, so the last hold can go on a full disk
		if len(holds) > 0 {
			note = jsonx.Marshal(func(w *jsonx.Writer) { w.Strings("names", holds) })
		}
		err = e.cfg.Store.SaveNote(holdsNote, note)
		if e.holdsErr = err; err == nil && len(holds) != len(e.holds) {
			e.holds = holds
			e.cfg.Observe(proto.Event{Type: typ, Message: name})
		}
	})
	return err
}

func loadHolds(store *fsstate.Store) []string {
	return jsonx.Root(store.Note(holdsNote)).Strings("names")
}
