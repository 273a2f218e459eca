package engine

import (
	"errors"
	"fmt"
	"slices"

	"sm-agent/fsstate"
	"sm-agent/proto"
)

const cancelledOnRequest = "Cancelled on request"

// Refusals of the controller's calls.
var (
	ErrUnknown = errors.New("there is no such unfinished operation")
	ErrTooLate = errors.New("the operation is past that step")
)

// Cancel ends an operation that has not begun to change the device. It is reported
// as failed, and what it has downloaded is dropped. After any error but ErrUnknown and
// ErrTooLate it has been cancelled too, but may run after all if the agent restarts.
func (e *Engine) Cancel(number int64) (err error) {
	e.update(func() {
		j := e.findLocked(number)
		if j != nil && j.ending == cancelled && j.phase != fsstate.Done {
			err = e.saveCancelLocked(j)
		} else if err = checkPending(j); err == nil {
			err = e.cancelLocked(j, cancelledOnRequest)
		}
	})
	return err
}

// cancelLocked ends a pending job, also if the error says that this could not be stored.
func (e *Engine) cancelLocked(j *job, reason string) error {
	if j.state != queued && j.traits.Downloads && !j.Fetched {
		e.cfg.Observe(j.event(proto.DownloadCancelled, reason))
	}
	j.Cancelled = reason
	e.concludeLocked(j, cancelled, proto.Failure(reason))
	return e.saveCancelLocked(j)
}

func (e *Engine) saveCancelLocked(j *job) (err error) {
	if j.state == concluded || j.state == finishing {
		err = e.saveOutcomeLocked(j)
	} else if e.retryWritesLocked(); j.state == storing {
		err = errors.New("the state directory cannot be written")
	}
	if err != nil {
		return fmt.Errorf("the operation is cancelled only until the agent restarts, since that could not be stored: %w", err)
	}
	return nil
}

// checkPending says why the controller has no say in a job, which may be nil.
func checkPending(j *job) error {
	switch {
	case j == nil:
		return ErrUnknown
	case j.permitted(), j.state == onTrial:
		return fmt.Errorf("%w: it is changing the device", ErrTooLate)
	case !j.state.pending(), j.traits.Access == Reads:
		return fmt.Errorf("%w: it is about to end", ErrTooLate)
	}
	return nil
}

// Pause stops an operation's download, and keeps what has come.
func (e *Engine) Pause(number int64) error {
	return e.control(number, func(j *job) error {
		if j.Fetched || j.permitted() || !j.traits.Downloads || !j.isChange() {
			return fmt.Errorf("%w: it has nothing left to download", ErrTooLate)
		}
		j.Paused = true
		return nil
	})
}

// Download resumes a paused download and, in manual mode, starts one.
func (e *Engine) Download(number int64) error {
	return e.control(number, func(j *job) error {
		j.Paused, j.MayDownload = false, true
		return nil
	})
}

// Release lets an operation that waits for the controller download and
// install. Holds and the install window still apply.
func (e *Engine) Release(number int64) error {
	return e.control(number, func(j *job) error {
		j.Paused, j.MayDownload, j.MayInstall = false, true, true
		return nil
	})
}

// control changes a job's Control, stores that, and only then acts on it.
func (e *Engine) control(number int64, change func(*job) error) (err error) {
	e.update(func() {
		j := e.findLocked(number)
		if j == nil || !j.permitted() { // it is no error to allow what has begun
			if err = checkPending(j); err != nil {
				return
			}
		}
		before := j.Control
		if err = change(j); err == nil && j.Control != before && j.state.pending() {
			err = e.saveControlLocked(j)
		}
		if err != nil {
			j.Control = before
		} else if j.Paused && !before.Paused {
			if e.cfg.Observe(j.event(proto.DownloadPaused, "")); j.state.allows(wait) {
				e.waitLocked(j)
			}
		}
	})
	return err
}

// findLocked returns a job whose result has not been stored, or nil.
func (e *Engine) findLocked(number int64) *job {
	for _, jobs := range [...][]*job{e.queue, e.unstored} {
		if i := slices.IndexFunc(jobs, func(j *job) bool { return j.Number == number && j.state != delivered }); i >= 0 {
			return jobs[i]
		}
	}
	return nil
}
