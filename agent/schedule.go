package agent

import (
	"context"
	"slices"

	"sm-agent/proto"
)

// enqueueLocked puts a job last, or last of the urgent ones. One that has begun
// to change the device comes before them all.
func (e *Engine) enqueueLocked(j *job) {
	place := slices.IndexFunc(e.jobs, func(other *job) bool { return j.committed || j.urgent() && !other.urgent() })
	if place < 0 {
		place = len(e.jobs)
	}
	e.jobs = slices.Insert(e.jobs, place, j)
}

func (e *Engine) removeLocked(j *job) {
	e.jobs = slices.DeleteFunc(e.jobs, func(other *job) bool { return other == j })
}

func (e *Engine) busyLocked() bool {
	return slices.ContainsFunc(e.jobs, func(j *job) bool { return j.stage == working })
}

// nextLocked returns the job whose turn it is to work, or nil. What changes
// nothing may pass a change that is not using the device. A change may pass a
// waiting one to download, but not to install; see obstacleLocked.
func (e *Engine) nextLocked() *job {
	if e.life == nil || e.life.Err() != nil || e.leaving || e.busyLocked() {
		return nil
	}
	downloadAhead := false
	for _, j := range e.jobs {
		switch {
		case j.stage == downloading:
			downloadAhead = true
		case !j.changes, j.stage == ready, !downloadAhead && e.obstacleLocked(j) == "":
			return j
		}
	}
	return nil
}

func (e *Engine) scheduleLocked() {
	if e.life == nil || e.life.Err() != nil {
		return
	}
	if e.leaving && !e.busyLocked() {
		e.end(errLeaving)
		return
	}
	e.reviewLocked()
	j := e.nextLocked()
	if j == nil {
		return
	}
	if j.idle() {
		if j.waitsFor != "" && j.changes && j.Fetched {
			e.cfg.Observe(j.event(proto.WindowOpened, ""))
		}
		ctx, interrupt := context.WithCancelCause(e.life)
		j.interrupt, j.waitsFor = interrupt, ""
		e.tasks.Go(func() {
			defer interrupt(nil)
			e.runTask(ctx, j)
		})
	}
	j.stage = working
}
