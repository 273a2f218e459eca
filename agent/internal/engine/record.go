package engine

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"sm-agent/agent/internal/requestlog"
	"sm-agent/fsstate"
	"sm-agent/internal/durable"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

// retryPause is how long after a failed write it is tried again.
const retryPause = 2 * time.Second

var errDamaged = errors.New("the operation's record could not be read")

// NotRecorded is the error of an operation that ends before its first change, because a write has failed.
func NotRecorded(err error) error {
	return fmt.Errorf("nothing was changed, because the operation could not be recorded: %w", err)
}

// loadLocked returns a job's record, which the caller must close.
func (e *Engine) loadLocked(j *job) (*fsstate.Record, error) {
	if j.unsaved != nil {
		record := *j.unsaved
		return &record, nil
	}
	return e.cfg.Store.Load(j.Number)
}

// recordLocked is loadLocked, except that the requester is still told what is
// known if the file has gone bad under a running agent.
func (e *Engine) recordLocked(j *job) *fsstate.Record {
	record, err := e.loadLocked(j)
	if err == nil {
		return record
	}
	record = &fsstate.Record{Number: j.Number, Front: j.Front, Operation: proto.Operation{Kind: j.traits.Kind, ID: j.ID}, Damaged: true}
	if record.Result.Status = j.result.Status; j.result.Status == proto.Failed {
		record.Result = withStatus(proto.Result{}, fmt.Errorf("%w: %w", errDamaged, err))
	}
	return record
}

// withRecordLocked gives use the job's record: that of its task, if it has one.
func (e *Engine) withRecordLocked(j *job, use func(*fsstate.Record)) {
	if j.task != nil {
		use(j.task.record)
		return
	}
	record := e.recordLocked(j)
	defer record.Close()
	use(record)
}

// noteWrite keeps track of what the disk has, after a write of a phase.
func (j *job) noteWrite(phase fsstate.Phase, err error) {
	if _, unsure := errors.AsType[durable.UncertainError](err); err == nil {
		j.phase = phase
	} else if unsure && j.phase != phase {
		j.phase = uncertain
	}
}

// saveLocked stores an unfinished job in a phase, with its Control.
func (e *Engine) saveLocked(j *job, phase fsstate.Phase) (err error) {
	e.withRecordLocked(j, func(r *fsstate.Record) {
		if err = errDamaged; !r.Damaged {
			r.Phase, r.Control = phase, j.Control
			err = e.cfg.Store.Update(r)
		}
	})
	j.noteWrite(phase, err)
	return err
}

// saveControlLocked stores what has been decided about a pending job.
func (e *Engine) saveControlLocked(j *job) error {
	switch {
	case j.state == queued:
		return e.saveLocked(j, fsstate.Queued)
	case j.state == waiting, j.phase != fsstate.Running:
		return e.saveLocked(j, fsstate.Waiting)
	}
	return e.saveLocked(j, fsstate.Running)
}

// resumesLocked reports whether a job would go on after an interruption.
func (e *Engine) resumesLocked(j *job) bool {
	_, can := j.handler.(Resumer)
	return can && j.traits.Software && e.policy.Resumes > 0
}

// preparingPhaseLocked is the phase of a job that has begun, and has changed nothing. Unless
// it is to go on after a restart, it has that of a change at once, which saves a write.
func (e *Engine) preparingPhaseLocked(j *job) fsstate.Phase {
	if j.isChange() && (j.port.keepsUnchanged || e.resumesLocked(j)) {
		return fsstate.Waiting
	}
	return fsstate.Running
}

// saveChangingLocked records that a job may change the device. If it is to be
// resumed, its checkpoint comes first, since one without is not.
func (e *Engine) saveChangingLocked(j *job, checkpoint []byte) (err error) {
	if j.phase == fsstate.Running {
		return nil
	}
	if e.resumesLocked(j) {
		err = e.cfg.Store.SaveCheckpoint(j.Number, checkpoint)
	}
	if err == nil {
		err = e.saveLocked(j, fsstate.Running)
	}
	if err != nil && j.state == changing {
		return fmt.Errorf("the rest was not done, because the operation could not be recorded: %w", err)
	} else if err != nil {
		return NotRecorded(err)
	}
	return nil
}

// concludeLocked gives a job its outcome.
func (e *Engine) concludeLocked(j *job, how ending, result proto.Result) {
	if j.state == queued && how != refused && how != repeated {
		e.announceLocked(j)
	}
	if how != repeated {
		result.Untouched = result.Status == proto.Failed && how != changed && how != interrupted
	}
	j.move(conclude)
	j.ending, j.result = how, result
	if j.task != nil {
		j.task.cancel(errEnded)
	}
	// A failure that has to wait for its turn must outlast a restart, or the job would run after all.
	if how != refused && result.Status == proto.Failed && (j.task == nil || e.device != j.task) && j.needsDevice() && j.isChange() {
		_ = e.saveOutcomeLocked(j) // it is tried again with the result
	}
}

// resultRecordLocked returns the record of a job that has its outcome.
func (e *Engine) resultRecordLocked(j *job) (done *fsstate.Record) {
	e.withRecordLocked(j, func(r *fsstate.Record) {
		done = &fsstate.Record{
			Number: j.Number, Front: j.Front, Phase: fsstate.Done, Context: r.Context,
			Digest: j.Digest, Packet: j.Packet, Session: j.Session, Control: fsstate.Control{Cancelled: j.Cancelled},
			Operation: proto.Operation{Kind: j.traits.Kind, ID: r.Operation.ID, DryRun: r.Operation.DryRun},
			Result:    j.result, Repeat: j.ending == repeated,
		}
	})
	if !j.ownsOutcome() {
		done.Digest = ""
	}
	return done
}

// saveOutcomeLocked stores the outcome of a job that has yet to be finished.
func (e *Engine) saveOutcomeLocked(j *job) error {
	if j.phase == fsstate.Done {
		return nil
	}
	record := e.resultRecordLocked(j)
	record.Incomplete = true
	_, err := e.cfg.Store.SaveOutcome(record, j.ending != repeated)
	j.Number = record.Number
	if j.noteWrite(fsstate.Done, err); err == nil {
		j.unsaved = nil
	}
	return err
}

// completeLocked turns a job's record into its result.
func (e *Engine) completeLocked(j *job, result proto.Result) {
	if result.Data != nil {
		if err := jsonx.CheckObject(result.Data); err != nil {
			result = proto.Failure("The handler's data " + err.Error())
		}
	}
	j.move(complete)
	j.result = result
	j.unsaved = e.resultRecordLocked(j)
	j.result = proto.Result{Status: result.Status}
	e.dequeueLocked(j)
	if j.traits.Software && (j.ending == changed || j.ending == interrupted) {
		for _, other := range e.ports {
			if other != j.port && len(other.changedByOthers) == 0 {
				other.changedByOthers <- struct{}{}
			}
		}
	}
	if err := e.storeLocked(j); err != nil {
		logx.Errorf("the result of %v cannot be reported until it has been stored: %v", &j.unsaved.Operation, err)
		e.unstored = append(e.unstored, j)
	}
}

// storeLocked stores a result, and queues its report. If the disk fails, the result
// is still reported, provided that no later start could say anything else.
func (e *Engine) storeLocked(j *job) error {
	record := j.unsaved
	whole, err := e.cfg.Store.SaveOutcome(record, j.ownsOutcome())
	j.Number = record.Number
	j.noteWrite(fsstate.Done, err)
	switch {
	case whole:
		j.unsaved = nil
	case err == nil, !j.isChange(), j.ending == repeated, j.phase == noRecord, j.phase == fsstate.Done:
		logx.Warnf("the result of %v is sent from memory", &record.Operation)
	case j.phase != fsstate.Running || e.cfg.Store.Checkpoint(j.Number) != nil:
		return err
	case record.Result.Status == proto.Successful: // a later start would say that it was interrupted
		record.Result.Status, record.Result.Reason = proto.Failed, "Every change was made, but the result could not be stored: "+err.Error()
	}
	if j.phase == fsstate.Done && j.ownsOutcome() {
		_ = e.cfg.Store.SaveCheckpoint(j.Number, nil) // the next start removes one that is left
	}

	if j.result.Status = record.Result.Status; j.ending == refused {
		j.Digest = "" // until now, a restart could have run it after all, so a copy was a duplicate
	}
	if j.queueResult(); j.result.Status == proto.Failed {
		e.cfg.Observe(j.event(proto.OperationFailed, record.Result.Reason))
	} else {
		e.cfg.Observe(j.event(proto.OperationSucceeded, ""))
	}
	return nil
}

func (j *job) queueResult() {
	j.move(store)
	j.port.outbox = append(j.port.outbox, report{j, j.result.Status})
}

// deliveredLocked is the last step of a job, after deliver or drop.
func (e *Engine) deliveredLocked(j *job) {
	if j.isLogged() && j.ending != repeated {
		j.Status = j.result.Status
		e.requestsLocked().Write(j.Entry)
	}
	if err := e.retireLocked(j); err != nil {
		logx.Warnf("the result of operation %d may be sent again after a restart: %v", j.Number, err)
		e.unstored = append(e.unstored, j)
	}
}

// retireLocked removes a job's record. That of a change joins the recent ones.
func (e *Engine) retireLocked(j *job) error {
	digest := j.Digest
	switch {
	case j.phase == noRecord:
		return nil
	case !j.ownsOutcome():
		digest = ""
	case digest == "":
		digest = requestlog.NoDigest
	}
	if j.phase == fsstate.Done {
		j.unsaved = nil // the disk only lacks its list
	}
	if err := e.cfg.Store.Retire(j.Number, digest, j.unsaved); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil // the record has been lost
}

// behindLocked reports whether a write has failed, and is to be tried again.
func (e *Engine) behindLocked() bool { return len(e.unstored) > 0 || e.log != nil && e.log.Behind() }

// retryWritesLocked takes the unstored jobs on, in their order.
func (e *Engine) retryWritesLocked() {
	e.retryAt = time.Now().Add(retryPause)
	e.requestsLocked().Retry()
	e.unstored = slices.DeleteFunc(e.unstored, func(j *job) bool {
		switch {
		case j.state == delivered:
			return e.retireLocked(j) == nil
		case j.unsaved != nil:
			return e.storeLocked(j) == nil
		case e.cfg.Store.Sync() != nil: // it was found at start, and only has to be made to last
			return false
		}
		j.phase = fsstate.Done
		j.queueResult()
		return true
	})
}
