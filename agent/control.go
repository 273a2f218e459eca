package agent

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

const (
	holdsNote = "holds"
	maxHolds  = 32
)

// Refusals of the controller's calls.
var (
	ErrUnknown = errors.New("there is no such unfinished operation")
	ErrTooLate = errors.New("the operation is past that step")
	ErrNoHold  = errors.New("there is no such hold")
	ErrBadHold = fmt.Errorf("a hold is named by one word of at most 64 bytes, and there are at most %d", maxHolds)
)

// Cancel ends an operation that has not begun to change the device. It is
// reported as failed, and what it has downloaded is dropped.
func (e *Engine) Cancel(number int64) error {
	return e.steer(number, func(j *job) error {
		if j.committed {
			return fmt.Errorf("%w: it is changing the device", ErrTooLate)
		}
		j.Cancelled = "Cancelled on request"
		return nil
	})
}

// Pause stops an operation's download, and keeps what has come.
func (e *Engine) Pause(number int64) error {
	return e.steer(number, func(j *job) error {
		if j.Fetched || j.committed || !j.installs() {
			return fmt.Errorf("%w: it has nothing left to download", ErrTooLate)
		}
		j.Paused = true
		return nil
	})
}

// Download resumes a paused download and, in manual mode, starts one.
func (e *Engine) Download(number int64) error {
	return e.steer(number, func(j *job) error {
		j.Paused, j.MayDownload = false, true
		return nil
	})
}

// Release lets an operation that waits for the controller download and
// install. Holds and the install window still apply.
func (e *Engine) Release(number int64) error {
	return e.steer(number, func(j *job) error {
		j.Paused, j.MayDownload, j.MayInstall = false, true, true
		return nil
	})
}

// steer changes a job's Control, stores that, and only then acts on it.
func (e *Engine) steer(number int64, change func(*job) error) (err error) {
	e.update(func() {
		j := e.jobLocked(number)
		if j == nil {
			err = ErrUnknown
			return
		} else if !j.changes || j.Cancelled != "" {
			err = fmt.Errorf("%w: it is about to end", ErrTooLate)
			return
		}
		before := j.Control
		if err = change(j); err == nil && j.Control != before {
			err = e.amendLocked(j)
		}
		switch {
		case err != nil:
			j.Control = before
		case j.Cancelled != "":
			e.stopLocked(j)
		case j.Paused && !before.Paused:
			e.cfg.Observe(j.event(proto.DownloadPaused, ""))
			if !j.idle() {
				j.interrupt(errParked)
			}
		}
	})
	return err
}

func (e *Engine) jobLocked(number int64) *job {
	if i := slices.IndexFunc(e.jobs, func(j *job) bool { return j.number == number }); i >= 0 {
		return e.jobs[i]
	}
	return nil
}

// amendLocked stores a job's Control.
func (e *Engine) amendLocked(j *job) error {
	record, err := e.cfg.Store.Load(j.number)
	if err != nil {
		return err
	}
	defer record.Close()
	record.Control = j.Control
	return e.cfg.Store.Save(record)
}

// abandonLocked cancels a job on the engine's own account.
func (e *Engine) abandonLocked(j *job, reason string) {
	j.Cancelled = reason
	if err := e.amendLocked(j); err != nil {
		logx.Warnf("operation %d: %v", j.number, err)
	}
	e.stopLocked(j)
}

func (e *Engine) stopLocked(j *job) {
	if j.begun && !j.Fetched && j.installs() {
		e.cfg.Observe(j.event(proto.DownloadCancelled, j.Cancelled))
	}
	if j.idle() {
		j.settle(proto.Failure(j.Cancelled))
	} else {
		j.interrupt(errors.New(j.Cancelled))
	}
}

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
		if holds, err = change(slices.Clone(e.holds)); err != nil || len(holds) == len(e.holds) {
			return
		}
		var note []byte // no note needs no space, so the last hold can go on a full disk
		if len(holds) > 0 {
			note = jsonx.Marshal(func(w *jsonx.Writer) { w.Strings("names", holds) })
		}
		if err = e.cfg.Store.SaveNote(holdsNote, note); err == nil {
			e.holds = holds
			e.cfg.Observe(proto.Event{Type: typ, Message: name})
		}
	})
	return err
}

func loadHolds(store *fsstate.Store) []string {
	return jsonx.Root(store.Note(holdsNote)).Strings("names")
}

// SetPolicy changes the engine's choices, for waiting operations too.
func (e *Engine) SetPolicy(policy Policy) {
	e.update(func() { e.policy = policy })
}

// Leave makes Run return true as soon as no operation is using the device, so
// that the agent can start afresh. Downloads go on after that start.
func (e *Engine) Leave() {
	e.update(func() { e.leaving = true })
}

// Wake asks the fronts to connect, send and look for work now.
func (e *Engine) Wake() {
	e.update(func() {
		close(e.woken)
		e.woken = make(chan struct{})
	})
}

// Woken returns a channel that the next Wake closes.
func (e *Engine) Woken() <-chan struct{} {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.woken
}
