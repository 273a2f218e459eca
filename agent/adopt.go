package agent

import (
	"context"
	"errors"
	"fmt"

	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/plugins"
	"sm-agent/proto"
)

const (
	progressNote = "progress"
	interrupted  = "operation was interrupted: the agent or the device stopped while it was running"
)

// Start takes up the stored operations of the ports that have been made. From
// then on the ports take requests.
func (e *Engine) Start() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.holds = loadHolds(e.cfg.Store)
	live := map[int64]bool{}
	for record := range e.cfg.Store.Records() {
		live[record.Number] = record.Phase != fsstate.Done
		if port := e.ports[record.Front]; port != nil {
			e.adoptLocked(port, record)
		} else {
			logx.Infof("%v stays stored: its front, %s, is not running", &record.Operation, record.Front)
		}
	}
	e.cfg.Fetcher.Sweep(func(operation int64) bool { return live[operation] })
}

// recoverPlugins lets each built-in plugin undo what a power cut left half done.
func (e *Engine) recoverPlugins() {
	for _, p := range e.cfg.Plugins.Builtin {
		if r, ok := p.(plugins.Recoverer); ok {
			if err := withTimeout(context.Background(), e.currentPolicy().PluginTimeout, r.Recover); err != nil {
				logx.Errorf("could not recover %s: %v", p.Type(), err)
			}
		}
	}
}

// adoptLocked takes up a record of an earlier run.
func (e *Engine) adoptLocked(port *Port, record *fsstate.Record) {
	j := newJob(port, record)
	j.begun = record.Phase != fsstate.Queued
	switch record.Phase {
	case fsstate.Done:
		j.stage, j.status = finished, record.Result.Status
		port.outbox = append(port.outbox, entry{job: j, final: true})
		return
	case fsstate.Queued:
		port.recallLocked(j)
	case fsstate.Waiting:
		j.stage = parked
	case fsstate.Restarting:
		j.interrupted = true
		j.settle(e.restartVerdict(record.BootID))
	case fsstate.Switching:
		if errors.Is(e.cfg.Self.Outcome(j.number), ErrOnTrial) {
			port.judged = j // it is for whoever runs after the verdict
			return
		}
		j.committed = true
	default:
		e.interruptedLocked(j, record)
	}
	if j.Cancelled != "" && !j.committed {
		j.settle(proto.Failure(j.Cancelled))
	}
	e.enqueueLocked(j)
}

func (e *Engine) interruptedLocked(j *job, record *fsstate.Record) {
	reason := "The " + interrupted
	if j.installs() && e.policy.Resumes > 0 && record.Phase == fsstate.Running && len(record.Operation.Groups) > 0 {
		if record.Resumes < e.policy.Resumes {
			_, j.committed = e.progress(j.number)
			j.resumed = true
			return
		}
		reason += fmt.Sprintf(", after it had been resumed %d times (resume-limit)", record.Resumes)
	}
	j.interrupted = true
	j.settle(proto.Failure(reason))
}

// saveProgress notes how many modules are done, if that will be of use. A note
// is far smaller than the record, which holds the whole request.
func (u *update) saveProgress() {
	if u.currentPolicy().Resumes == 0 {
		return
	}
	err := u.cfg.Store.SaveNote(progressNote, jsonx.Marshal(func(w *jsonx.Writer) {
		w.Int("operation", u.job.number)
		w.Int("done", int64(u.done))
	}))
	if err != nil {
		logx.Warnf("if %v is interrupted, it will repeat a module: %v", u.op, err)
	}
}

// progress returns how many modules an operation has done, and whether it has begun on any.
func (e *Engine) progress(number int64) (done int, begun bool) {
	note := jsonx.Root(e.cfg.Store.Note(progressNote))
	if note.Int("operation") != number {
		return 0, false
	}
	return int(min(note.Int("done"), proto.MaxModules)), true
}

// dropProgress keeps the note from a later operation that gets the same number.
func (e *Engine) dropProgress(number int64) {
	if _, noted := e.progress(number); noted {
		_ = e.cfg.Store.SaveNote(progressNote, nil) // numbers are only used again after a state directory was tampered with
	}
}
