package engine

import (
	"cmp"
	"slices"
	"time"

	"sm-agent/fsstate"
	"sm-agent/proto"
)

// MaxConcurrent is how many operations with Concurrent access run at once.
const MaxConcurrent = 8

// enqueueLocked puts a job last, or last of the urgent ones. One that has begun
// to change the device comes before them all.
func (e *Engine) enqueueLocked(j *job) {
	place := slices.IndexFunc(e.queue, func(other *job) bool { return j.permitted() || j.urgent() && !other.urgent() })
	if place < 0 {
		place = len(e.queue)
	}
	e.queue = slices.Insert(e.queue, place, j)
}

func (e *Engine) dequeueLocked(j *job) {
	e.queue = slices.DeleteFunc(e.queue, func(other *job) bool { return other == j })
}

func (e *Engine) isRunningLocked() bool { return e.running != nil && e.running.Err() == nil }

// scheduleLocked is called after every change of the engine's state.
func (e *Engine) scheduleLocked() {
	if e.timer != nil {
		e.timer.Stop()
	}
	if e.isRunningLocked() && e.restarting && e.device == nil {
		for _, j := range e.queue {
			if j.state.allows(wait) {
				e.waitLocked(j)
			}
		}
		e.stop(ErrStopping)
	}
	if e.running != nil && !e.isRunningLocked() {
		return
	}
	if e.behindLocked() && !time.Now().Before(e.retryAt) {
		e.retryWritesLocked()
	}
	var next time.Duration
	if e.running != nil { // before that, and on trial, requests are only recorded
		holds, jobs := e.reviewHoldsLocked(), e.reviewLocked()
		next = min(cmp.Or(holds, jobs), cmp.Or(jobs, holds))
		for j := e.nextLocked(nil); j != nil; j = e.nextLocked(nil) {
			e.giveTurnLocked(j)
		}
	}
	if e.behindLocked() {
		next = min(cmp.Or(next, retryPause), retryPause)
	}
	if next > 0 {
		e.timer = time.AfterFunc(next, func() { e.update(func() {}) })
	}
}

// nextLocked returns a job whose turn it is, or nil. What changes nothing may pass
// a change that is not using the device. A change may pass a waiting one to download,
// but not to install; see obstacleLocked. If yielding is set, the answer is for the
// case that this job gave up the device to download.
func (e *Engine) nextLocked(yielding *job) *job {
	if !e.isRunningLocked() || e.restarting {
		return nil
	}
	downloadAhead, concurrent := false, 0
	for _, j := range e.queue {
		if j.traits.Access == Concurrent && j.task != nil {
			concurrent++
		}
	}
	for _, j := range e.queue {
		switch {
		case j == yielding, j.state == fetching, j.state == waiting && j.task != nil:
			downloadAhead = downloadAhead || j.isChange()
		case !j.state.allows(turn), j.task != nil && j.state != ready:
		case !j.needsDevice():
			if j.state == concluded || concurrent < MaxConcurrent {
				return j
			}
		case e.device != nil && e.device.job != yielding:
		case !j.isChange(), j.state != queued && j.state != waiting, !downloadAhead && e.obstacleLocked(j).cause == noObstacle:
			return j
		}
	}
	return nil
}

// giveTurnLocked starts a task for a job, or gives the device back to the one that it has.
func (e *Engine) giveTurnLocked(j *job) {
	t, from := j.task, j.state
	if from == concluded && !j.needsDevice() && !j.traits.Downloads {
		e.completeLocked(j, j.result) // a task would have nothing to do
		return
	} else if t == nil {
		t = e.newTaskLocked(j)
	}
	if j.needsDevice() {
		e.device = t
	}
	if j.move(turn); from == ready {
		return
	}
	if j.state != finishing {
		if ending, err := e.beginLocked(t, from); err != nil {
			e.concludeLocked(j, ending, withStatus(proto.Result{}, err))
			j.move(turn)
		}
	}
	now := j.state
	e.tasks.Go(func() { t.live(now) })
}

func (e *Engine) newTaskLocked(j *job) *Task {
	t := &Task{engine: e, job: j, number: j.Number, record: e.recordLocked(j), checkpoint: []byte("{}"), changesBefore: e.changes}
	t.newContextLocked()
	if t.op, j.task = t.record.Operation, t; j.isChange() && (j.state != concluded || j.ending == interrupted) {
		t.log = e.cfg.Store.Log(j.Number)
	}
	return t
}

// beginLocked records that a job runs, and only then says so.
func (e *Engine) beginLocked(t *Task, from state) (ending, error) {
	j := t.job
	switch {
	case from == resuming:
		return interrupted, e.resumeLocked(t)
	case from == queued:
		defer e.announceLocked(j)
	case j.lastObstacle.cause != noObstacle && j.Fetched:
		e.cfg.Observe(j.event(proto.WindowOpened, ""))
	}
	if j.lastObstacle = (obstacle{}); t.record.Damaged {
		return unchanged, errDamaged
	}
	if j.phase == fsstate.Queued {
		if err := e.saveLocked(j, e.preparingPhaseLocked(j)); err != nil && j.isChange() {
			return unchanged, NotRecorded(err)
		}
	}
	return unchanged, nil
}

func (e *Engine) announceLocked(j *job) {
	j.port.outbox = append(j.port.outbox, report{j, proto.Executing})
	e.cfg.Observe(j.event(proto.OperationExecuting, ""))
}

func (e *Engine) releaseDeviceLocked(t *Task) {
	if e.device == t {
		e.device = nil
	}
}

func (e *Engine) endTaskLocked(t *Task) {
	t.cancel(errEnded)
	t.record.Close()
	e.releaseDeviceLocked(t)
	t.job.task = nil
}
