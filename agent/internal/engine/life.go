package engine

import (
	"context"
	"errors"

	"sm-agent/internal/text"
	"sm-agent/proto"
)

// live is the life of an operation, from its turn to its result. now is the state to which that turn has led.
func (t *Task) live(now state) {
	e, j := t.engine, t.job
	var result proto.Result
	var err error
	switch now {
	case preparing: // the handler takes the steps fetch, fetched, wait and permit, through the task
		result, err = j.handler.Run(t.ctx, t)
	case changing:
		result, err = j.handler.(Resumer).Resume(t.ctx, t)
	}

	e.update(func() {
		switch {
		case j.state == finishing, t.stoppedLocked(err):
		case j.state == changing && errors.Is(err, ErrOnTrial):
			j.move(suspend)
		case j.state == changing:
			e.concludeLocked(j, changed, withStatus(result, err))
		default:
			e.concludeLocked(j, unchanged, withStatus(result, err))
		}
		// Nothing comes between a change and its result, not even a stop of the agent.
		if j.state == concluded && (e.device == t || !j.needsDevice()) {
			j.move(turn)
		}
		if now = j.state; now == finishing {
			t.cancel(errEnded)
			t.newContextLocked()
		}
	})

	if now == finishing {
		result, err = t.finish(t.ctx)
	}
	if t.log != nil {
		t.log.Close()
	}

	e.update(func() {
		if now == finishing && !t.stoppedLocked(err) {
			e.completeLocked(j, result) // the steps complete and store; the port then delivers it
		}
		e.endTaskLocked(t)
	})
}

// stoppedLocked reports whether what a handler has returned no longer counts. Either the engine has
// taken the job's next step for it, or the agent is stopping and the record tells the next start.
func (t *Task) stoppedLocked(err error) bool {
	return t.ctx.Err() != nil || errors.Is(err, ErrStopping) && !t.engine.isRunningLocked()
}

// finish lets go of the operation's files, and has the handler complete its result.
func (t *Task) finish(ctx context.Context) (result proto.Result, err error) {
	j := t.job // its ending and result no longer change
	if j.ending != repeated && j.traits.Downloads {
		t.engine.cfg.Fetcher.Release(t.number, j.result.Status == proto.Failed && (j.ending == unchanged || j.ending == interrupted))
	}
	result = j.result
	if finisher, ok := j.handler.(Finisher); ok {
		if err = finisher.Finish(ctx, t, &result); err != nil && result.Status == proto.Successful {
			result = withStatus(result, err)
		}
	}
	if j.ending == repeated {
		result.Status, result.Reason = j.result.Status, j.result.Reason
	}
	return result, err
}

// MaxReason bounds what a plugin can put into a report.
const MaxReason = 2048

func withStatus(result proto.Result, err error) proto.Result {
	if result.Status, result.Reason = proto.Successful, ""; err != nil {
		result.Status, result.Reason = proto.Failed, text.Capitalise(text.Cut(err.Error(), MaxReason))
	}
	return result
}
