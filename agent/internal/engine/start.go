package engine

import (
	"errors"
	"fmt"
	"slices"

	"sm-agent/agent/internal/requestlog"
	"sm-agent/fsstate"
	"sm-agent/internal/logx"
	"sm-agent/internal/zone"
	"sm-agent/proto"
)

var errInterrupted = errors.New("the operation was interrupted: the agent or the device stopped while it was running")

// Start takes up the stored operations of the ports that have been made. From
// then on the ports take requests.
func (e *Engine) Start() {
	e.update(func() {
		unsynced := e.cfg.Store.Sync()
		e.holds, e.holdsErr = loadHolds(e.cfg.Store), unsynced
		live := map[int64]bool{}
		var entries []*requestlog.Entry
		for record := range e.cfg.Store.Records() {
			live[record.Number] = record.Phase != fsstate.Done || record.Incomplete
			if port := e.portLocked(record.Front); port == nil {
				logx.Infof("%v stays stored: its front, %s, is not running", &record.Operation, record.Front)
			} else if j := e.adoptLocked(port, record, unsynced); j.isLogged() {
				entries = append(entries, &j.Entry)
			}
		}
		e.openLogLocked(entries)
		for _, j := range slices.Clone(e.queue) {
			if j.Withdrawn && j.state.pending() {
				_ = e.cancelLocked(j, cancelledOnRequest) // it is tried again with the result
			}
		}
		isLive := func(operation int64) bool { return live[operation] }
		e.cfg.Store.SweepCheckpoints(isLive)
		e.cfg.Fetcher.Sweep(isLive)
	})
}

func (e *Engine) openLogLocked(stored []*requestlog.Entry) {
	e.log = requestlog.Open(e.cfg.Store, stored)
	for _, p := range e.ports {
		if p.note != nil {
			for _, entry := range e.log.Mirror(p.name, p.note) {
				p.applyMarksLocked(entry)
			}
		}
	}
}

// adoptLocked makes a job of a record, in the state that the record stands for.
// With unsynced, a power cut may still bring back an earlier state of the record.
func (e *Engine) adoptLocked(port *Port, record *fsstate.Record, unsynced error) *job {
	j := e.newJob(port, record)
	if j.phase = record.Phase; unsynced != nil || j.phase == noRecord {
		j.phase = uncertain
	}
	j.state, j.ending, j.result = e.stateOfLocked(j, record)
	if j.state == storing {
		if j.result = (proto.Result{Status: j.result.Status}); j.phase == uncertain {
			e.unstored = append(e.unstored, j)
		} else {
			j.queueResult()
		}
		return j
	} else if j.state == concluded && record.Phase == fsstate.Queued {
		e.announceLocked(j)
	}
	// The outcome of an interruption, or of a trial that ends with this start, is due before any new work.
	j.interrupted = j.ending == interrupted || j.state == resuming && !j.traits.Software
	j.result.List = nil
	e.enqueueLocked(j)
	return j
}

// stateOfLocked says what a record means.
func (e *Engine) stateOfLocked(j *job, r *fsstate.Record) (state, ending, proto.Result) {
	fail := func(how ending, err error) (state, ending, proto.Result) {
		return concluded, how, withStatus(proto.Result{Untouched: how != interrupted}, err)
	}
	unbegun := r.Phase == fsstate.Queued || r.Phase == fsstate.Waiting
	_, resumer := j.handler.(Resumer)
	_, err := zone.Load(j.schedule.Zone)
	switch {
	case r.Phase == fsstate.Done && r.Incomplete:
		return concluded, endingOf(r), r.Result
	case r.Phase == fsstate.Done:
		return storing, endingOf(r), r.Result
	case j.handler == nil && unbegun:
		return fail(unchanged, unknownKind(r.Operation.Kind))
	case j.handler == nil:
		return fail(interrupted, unknownKind(r.Operation.Kind))
	case unbegun && r.Cancelled != "": // as the first release stores it
		return fail(cancelled, errors.New(r.Cancelled))
	case unbegun && err != nil: // it was there when the request came
		return fail(cancelled, err)
	case r.Phase == fsstate.Queued:
		// The first release stores a repeat as a request.
		if _, earlier, _ := j.port.earlierLocked(j, new(Request)); earlier != nil {
			return concluded, repeated, *earlier
		}
		return queued, unchanged, proto.Result{}
	case r.Phase == fsstate.Waiting:
		return waiting, unchanged, proto.Result{}
	case resumer && slices.Contains(j.traits.Trials, string(r.Phase)):
		return resuming, changed, proto.Result{}
	case r.Cancelled != "":
		return fail(cancelled, errors.New(r.Cancelled))
	case r.Phase != fsstate.Running, r.Damaged, !e.resumesLocked(j), e.cfg.Store.Checkpoint(r.Number) == nil:
		return fail(interrupted, errInterrupted)
	case r.Resumes >= e.policy.Resumes:
		return fail(interrupted, fmt.Errorf("%w, after it had been resumed %d times (resume-limit)", errInterrupted, r.Resumes))
	}
	return resuming, changed, proto.Result{}
}

func endingOf(r *fsstate.Record) ending {
	if r.Repeat {
		return repeated
	} else if r.Cancelled != "" {
		return cancelled
	}
	return unchanged
}

// resumeLocked gives a task the checkpoint from which it goes on.
func (e *Engine) resumeLocked(t *Task) error {
	r := t.record
	if r.Phase != fsstate.Running && r.Phase != noRecord {
		if t.trial = string(r.Phase); r.Checkpoint != nil {
			t.checkpoint = r.Checkpoint
		}
		return nil
	}
	r.Resumes++ // uncounted, it could be resumed for ever
	if t.checkpoint = e.cfg.Store.Checkpoint(r.Number); t.checkpoint == nil || e.saveLocked(t.job, fsstate.Running) != nil {
		return errInterrupted
	}
	return nil
}
