package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

// stuckAfter is how long a call may outlive its time-out before the engine counts as stuck.
const stuckAfter = 30 * time.Second

// These end a task's context, once the engine has taken the next step for it.
var (
	errWaiting = errors.New("the operation has to wait")
	errEnded   = errors.New("the operation has been ended")
)

// Task is an operation that is being run, and all that its handler may touch.
// It is not for concurrent use.
type Task struct {
	engine *Engine
	job    *job
	number int64
	record *fsstate.Record
	op     proto.Operation
	log    *fsstate.Log // nil unless it is a change
	// trial is the one from which it resumes, and began the one that it has begun.
	trial, began string
	checkpoint   []byte
	// changesBefore is Engine.changes as it was when the task began.
	changesBefore int

	// ctx is that of the handler's call. The engine ends it when it takes a step that leaves the call nothing to do.
	ctx context.Context
	// The engine's lock guards these.
	cancel   context.CancelCauseFunc
	deadline time.Time // by when the running call must be back
}

// Operation returns the request. The handler may change it; the stored one stays as it is.
func (t *Task) Operation() *proto.Operation { return &t.op }

// Number returns the engine's number for the operation.
func (t *Task) Number() int64 { return t.number }

// Policy returns the engine's choices as they are now.
func (t *Task) Policy() Policy { return t.engine.currentPolicy() }

// Log returns the operation's log. Only that of a change is kept, since reads are too frequent for the flash.
func (t *Task) Log() io.Writer {
	if t.log == nil {
		return io.Discard
	}
	return t.log
}

// Event returns an event about the operation, to be filled in and given to Emit.
func (t *Task) Event(typ proto.EventType, message string) proto.Event {
	return proto.Event{Type: typ, Operation: t.number, Kind: t.op.Kind, ID: t.op.ID, Front: t.record.Front, Message: message}
}

// Emit publishes an event.
func (t *Task) Emit(e proto.Event) { t.engine.cfg.Observe(e) }

// Call makes a call under a time-out. If it outlives that for long, the watchdog restarts the agent.
func (t *Task) Call(ctx context.Context, timeout time.Duration, call func(context.Context) error) error {
	t.locked(func() { t.deadline = time.Now().Add(timeout + stuckAfter) })
	defer t.locked(func() { t.deadline = time.Time{} })
	return WithTimeout(ctx, timeout, call)
}

// WithTimeout is Task.Call without the watchdog.
func WithTimeout(ctx context.Context, timeout time.Duration, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("timed out after %v (plugin-timeout)", timeout))
	defer cancel()
	return call(ctx)
}

// UntilStop returns a context that also ends, with ErrStopping, as soon as the agent is
// asked to stop. That of the task goes on for Policy.StopTimeout.
func (t *Task) UntilStop(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	if t.engine.running.Err() != nil {
		cancel(ErrStopping)
	}
	detach := context.AfterFunc(t.engine.running, func() { cancel(ErrStopping) })
	return ctx, func() {
		detach()
		cancel(nil)
	}
}

// Fetch downloads and verifies a file, and returns its path. The file stays until the
// operation ends. Other operations may use the device from here until Permit.
func (t *Task) Fetch(ctx context.Context, d Download) (string, error) {
	if !t.job.traits.Downloads {
		return "", errors.New("an operation of this kind must not download")
	} else if err := checkOrigin(d.File, t.record.Local); err != nil {
		return "", err
	}
	t.engine.update(func() {
		if t.job.state == preparing {
			t.job.move(fetch)
			t.engine.releaseDeviceLocked(t)
		}
	})
	ctx, cancel := t.UntilStop(ctx)
	defer cancel()
	path, err := t.engine.cfg.Fetcher.Fetch(ctx, d)
	if ctx.Err() != nil {
		return "", context.Cause(ctx)
	}
	return path, err
}

// Permit returns nil when the handler may change the device. From then on the operation
// cannot be held back or cancelled, and its record says that it may have changed something.
func (t *Task) Permit(ctx context.Context) (err error) {
	e, j := t.engine, t.job
	if !j.isChange() {
		return errors.New("an operation of this kind must not change the device")
	}
	if err := t.regainDevice(ctx); err != nil {
		return err
	}
	e.update(func() {
		if j.state == preparing {
			// If another change has come between, what the handler has seen of the device is out of date.
			if j.Fetched = true; t.changesBefore != e.changes || e.obstacleLocked(j).cause != noObstacle {
				e.waitLocked(j)
			}
		}
		if j.state != preparing && j.state != changing {
			err = cmp.Or(context.Cause(t.ctx), errEnded)
		} else if err = e.saveChangingLocked(j, t.checkpoint); err == nil && j.state == preparing {
			j.move(permit)
			e.changes++
		}
	})
	return err
}

// regainDevice ends the time of Fetch, in which other operations may use the device.
func (t *Task) regainDevice(ctx context.Context) error {
	t.engine.update(func() {
		if t.job.state == fetching {
			t.job.move(fetched)
		}
	})
	ctx, cancel := t.UntilStop(ctx)
	defer cancel()
	return t.engine.await(ctx, func() bool { return t.job.state != ready })
}

// Changed is for Finish. It reports whether this operation had permission to change the device.
func (t *Task) Changed() bool { return t.job.ending == changed }

// Checkpoint is for Resume. It returns the JSON object that was last given to SaveCheckpoint or BeginTrial, or {}.
func (t *Task) Checkpoint() []byte { return t.checkpoint }

// SaveCheckpoint stores a JSON object for Resume, after Permit. It writes only
// if the policy is to resume an operation that is interrupted.
func (t *Task) SaveCheckpoint(checkpoint []byte) {
	err := jsonx.CheckObject(checkpoint)
	t.locked(func() {
		if err != nil || t.job.state != changing {
			return
		}
		// After a trial, the next Permit stores it.
		if t.checkpoint = checkpoint; t.job.phase == fsstate.Running && t.engine.resumesLocked(t.job) {
			err = t.engine.cfg.Store.SaveCheckpoint(t.job.Number, checkpoint)
		}
	})
	if err != nil {
		logx.Warnf("if %v is interrupted, it will repeat a step: %v", &t.op, err)
	}
}

// BeginTrial is for a change whose outcome only a later start of the agent can tell. Once it
// has returned nil, that start calls Resume, whatever the policy. name is one of Traits.Trials.
// The handler then returns ErrOnTrial, which restarts the agent, or another error if the trial could not be set up.
func (t *Task) BeginTrial(name string, checkpoint []byte) (err error) {
	if err := jsonx.CheckObject(checkpoint); err != nil {
		return fmt.Errorf("the checkpoint: %w", err)
	}
	t.locked(func() {
		if j := t.job; j.state != changing || !slices.Contains(j.traits.Trials, name) {
			err = errors.New("the trial " + name + " is not allowed here")
		} else {
			t.record.Checkpoint, t.record.Done, t.record.BootID = checkpoint, 0, ""
			if err = t.engine.saveLocked(j, fsstate.Phase(name)); err == nil {
				t.began = name
			}
		}
	})
	return err
}

// Trial is for Resume. It returns the name of the trial, or "" after an interruption.
func (t *Task) Trial() string { return t.trial }

// RestartAgent has the agent restart once this task has ended.
func (t *Task) RestartAgent() { t.engine.Leave() }

// Flush waits until every report that is ready has been delivered.
func (t *Task) Flush(ctx context.Context) error { return t.engine.Flush(ctx) }

// CancelOvertaken offers each waiting change that this one has gone ahead of. Those for
// which conflict gives a reason fail with it. conflict must not call the task.
func (t *Task) CancelOvertaken(conflict func(*proto.Operation) (reason string)) {
	e := t.engine
	e.update(func() {
		for _, j := range slices.Clone(e.queue) {
			if j.Number >= t.job.Number || !j.isChange() || !j.state.pending() {
				continue
			}
			if record, err := e.loadLocked(j); err == nil {
				reason := conflict(&record.Operation)
				if record.Close(); reason != "" {
					_ = e.cancelLocked(j, reason) // it is tried again with the result
				}
			}
		}
	})
}

func (t *Task) locked(use func()) {
	t.engine.mu.Lock()
	defer t.engine.mu.Unlock()
	use()
}

func (t *Task) newContextLocked() { t.ctx, t.cancel = context.WithCancelCause(t.engine.working) }
