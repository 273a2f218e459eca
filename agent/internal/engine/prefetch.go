package engine

import (
	"context"
	"errors"
)

var errYield = errors.New("stopped to let another operation pass")

// Prefetch calls download if Permit would hold the operation back. It is for a download by a program that
// must have the device to itself, and comes after every Fetch. When another operation needs the
// device, download's context ends, and it is called again after that operation.
func (t *Task) Prefetch(ctx context.Context, download func(context.Context)) error {
	e, j := t.engine, t.job
	ctx, cancel := t.UntilStop(ctx)
	defer cancel()
	for again := true; again; {
		if err := t.regainDevice(ctx); err != nil {
			return err
		}
		if t.locked(func() { again = e.willWaitLocked(j) }); !again {
			return nil
		}
		turn, endTurn := context.WithCancelCause(ctx)
		go func() {
			if e.await(turn, func() bool { return e.blocksLocked(j) }) == nil {
				endTurn(errYield)
			}
		}()
		download(turn)
		endTurn(nil)
		e.update(func() {
			if again = j.state == preparing && errors.Is(context.Cause(turn), errYield); again {
				j.move(fetch)
				e.releaseDeviceLocked(t)
			}
		})
	}
	return context.Cause(ctx)
}

// willWaitLocked reports whether a job that is still to download will be held back after that.
func (e *Engine) willWaitLocked(j *job) bool {
	return j.state == preparing && !j.Fetched && e.changeObstacleLocked(j).cause != noObstacle
}

// blocksLocked reports whether another job would get its turn if j were fetching a file. One that has
// only given way itself does not count, or the two would take turns for ever.
func (e *Engine) blocksLocked(j *job) bool {
	if j.state != preparing {
		return false
	}
	next := e.nextLocked(j)
	return next != nil && (next.state != ready || next.urgent() && !j.urgent())
}
