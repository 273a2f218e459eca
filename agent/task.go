package agent

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"time"

	"sm-agent/fsstate"
	"sm-agent/internal/text"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// wedgeMargin is how long a plugin call may outlive its time-out before the
// engine counts as wedged.
const wedgeMargin = 30 * time.Second

// task is a job that is being run, by a goroutine of its own.
type task struct {
	*Engine
	job    *job
	record *fsstate.Record
	op     *proto.Operation
	set    *plugins.Set
	call   plugins.Call
	// seen is Engine.commits as it was when the task began.
	seen int
}

// run is the life of an operation. An error becomes its failure.
func (t *task) run(ctx context.Context) (proto.Result, error) {
	if t.job.verdict != nil {
		t.announce()
		return *t.job.verdict, nil
	}
	if err := t.begin(); err != nil {
		return proto.Result{}, err
	}
	result := proto.Result{Status: proto.Successful}
	switch t.op.Kind {
	case proto.KindList:
		return result, nil
	case proto.KindRestart:
		return proto.Result{}, t.restart(ctx)
	}
	if t.findPlugins(); t.op.Kind == proto.KindSync {
		plan, err := t.plan()
		if err != nil || t.op.DryRun {
			return proto.Result{Status: proto.Successful, Plan: plan}, err
		}
		t.op.Groups = plan
	}

	u, err := t.newUpdate()
	if err == nil {
		err = u.download(ctx)
	}
	if err == nil && !u.endsWithSwitch() {
		if err = t.commit(ctx); err == nil {
			err = u.install()
		}
	}
	if !unfinished(err) {
		u.supersede()
		result.Failures = u.failures(err)
	}
	return result, err
}

// unfinished reports whether err ends a task without ending its operation.
func unfinished(err error) bool { return errors.Is(err, errStopping) || errors.Is(err, errParked) }

func (e *Engine) runTask(ctx context.Context, j *job) {
	t := &task{Engine: e, job: j, call: plugins.Call{Log: io.Discard}}
	e.update(func() { t.record, t.seen = e.loadLocked(j), e.commits })
	defer t.record.Close()
	op := t.record.Operation // a copy, since a sync's plan must not be stored as its request
	t.op = &op
	log := e.cfg.Store.Log(j.number)
	if j.changes { // a list is too frequent to be worth the flash
		t.call = plugins.Call{Log: log, Exact: j.kind == proto.KindSync}
	}

	result, err := t.run(ctx)
	if !unfinished(err) {
		err = t.conclude(&result, err)
	}
	log.Close()
	switch {
	case errors.Is(err, errParked):
		t.park()
	case err == nil:
		leave := j.committed && e.cfg.Self.Replaced()
		e.update(func() {
			e.finishLocked(j, t.record, result)
			e.leaving = e.leaving || leave
		})
		if j.committed {
			e.dropProgress(j.number)
		}
	}
}

// conclude completes the result of an operation that ended with failure, or with nil.
func (t *task) conclude(result *proto.Result, failure error) error {
	if failure != nil {
		result.Status, result.Reason, result.Plan = proto.Failed, capitalise(text.Cut(failure.Error(), maxReason)), nil
	}
	if t.op.Kind == proto.KindRestart {
		return nil
	}
	spare := false
	t.update(func() {
		// A job that failed before it changed anything need not wait for other changes.
		t.job.changes = t.job.committed
		spare = !t.job.committed && t.job.Cancelled == ""
	})
	if t.op.Changes() {
		t.cfg.Fetcher.Release(t.job.number, spare)
	}
	return t.addList(result)
}

// begin records that the operation runs, and only then says so.
func (t *task) begin() (err error) {
	switch {
	case t.record.Phase == fsstate.Done:
		return errors.New(t.record.Result.Reason) // the record was lost
	case t.job.resumed:
		t.job.resumed = false
		t.record.Resumes++
		if t.save(fsstate.Running) != nil {
			return errors.New("the " + interrupted) // uncounted, it could be resumed for ever
		}
	case t.record.Phase == fsstate.Queued:
		if err := t.save(fsstate.Running); err != nil && t.op.Changes() {
			return errors.New(notRecorded(err))
		}
	}
	t.announce()
	return nil
}

func (t *task) announce() {
	t.update(func() {
		if !t.job.begun {
			t.job.begun = true
			t.job.port.outbox = append(t.job.port.outbox, entry{job: t.job})
			t.cfg.Observe(t.job.event(proto.OperationExecuting, ""))
		}
	})
}

func (t *task) findPlugins() {
	t.set = t.cfg.Plugins.Find(t.lists, t.currentPolicy().PluginTimeout)
	t.update(func() { t.plugins = t.set })
}

func (t *task) save(phase fsstate.Phase) (err error) {
	t.update(func() { err = t.saveLocked(phase) })
	return err
}

func (t *task) saveLocked(phase fsstate.Phase) error {
	if t.record.Phase == fsstate.Done {
		return errors.New(t.record.Result.Reason) // the record was lost
	}
	t.record.Phase, t.record.Control = phase, t.job.Control
	return t.cfg.Store.Save(t.record)
}

// callPlugin makes one call of a plugin, under the time-out.
func (t *task) callPlugin(ctx context.Context, call func(context.Context) error) error {
	timeout := t.currentPolicy().PluginTimeout
	t.setDeadline(time.Now().Add(timeout + wedgeMargin))
	defer t.setDeadline(time.Time{})
	return withTimeout(ctx, timeout, call)
}

func (e *Engine) setDeadline(deadline time.Time) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.deadline = deadline
}

func withTimeout(ctx context.Context, timeout time.Duration, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("timed out after %v (plugin-timeout)", timeout))
	defer cancel()
	return call(ctx)
}

// modules yields each module of groups, with its type.
func modules(groups []proto.Group) iter.Seq2[string, *proto.Module] {
	return func(yield func(string, *proto.Module) bool) {
		for _, g := range groups {
			for i := range g.Modules {
				if !yield(g.Type, &g.Modules[i]) {
					return
				}
			}
		}
	}
}

// capitalise makes a sentence of an error.
func capitalise(s string) string {
	if s != "" && s[0] >= 'a' && s[0] <= 'z' {
		return string(s[0]-'a'+'A') + s[1:]
	}
	return s
}
