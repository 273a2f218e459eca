package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime/debug"

	"sm-agent/internal/logx"
	"sm-agent/internal/text"
	"sm-agent/proto"
)

// live is the life of an operation, from its turn to its result. now is the state to which that turn has led.
func (t *Task) live(now state) {
	e, j := t.engine, t.job
	result, err := t.run(now) // the handler takes the steps fetch, fetched, wait and permit, through the task

	e.update(func() {
		switch {
		case j.state == finishing, t.stoppedLocked(err):
		case t.began != "" && (err == nil || errors.Is(err, ErrOnTrial)), t.trial != "" && errors.Is(err, ErrOnTrial):
			j.move(suspend)
			e.restarting = e.restarting || t.began != "" // nothing may pass a trial
		case j.state == changing:
			e.concludeLocked(j, changed, withStatus(result, err))
		case j.isChange():
			e.concludeLocked(j, unchanged, withStatus(result, cmp.Or(err, errNoPermit)))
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

var errNoPermit = errors.New("the handler has reported success without asking for permission")

func (t *Task) run(now state) (result proto.Result, err error) {
	defer recoverInto(&err)
	switch now {
	case preparing:
		return t.job.handler.Run(t.ctx, t)
	case changing:
		return t.job.handler.(Resumer).Resume(t.ctx, t)
	}
	return result, nil
}

// recoverInto makes a failure of a handler's panic. A stored operation could otherwise end every start of the agent.
func recoverInto(err *error) {
	if p := recover(); p != nil {
		logx.Errorf("a handler has crashed: %v: %s", p, debug.Stack())
		*err = fmt.Errorf("the operation has crashed: %v", p)
	}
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
		err = func() (err error) {
			defer recoverInto(&err)
			return finisher.Finish(ctx, t, &result)
		}()
	}
	// The only change of status is from success to failure, and a repeat is told what the first was told.
	if j.ending == repeated || j.result.Status == proto.Failed && result.Status != proto.Failed {
		result.Status, result.Reason = j.result.Status, j.result.Reason
	} else if result.Status != proto.Failed {
		result = withStatus(result, err)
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
