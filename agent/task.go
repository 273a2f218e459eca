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
	success := proto.Result{Status: proto.Successful}
	switch t.op.Kind {
	case proto.KindList:
		return success, nil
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
	if err == nil {
		err = t.awaitTurn(ctx)
	}
	if err == nil {
		err = u.install()
	}
	t.cfg.Fetcher.Release(t.job.number, !u.begun)
	success.Failures = u.failures(err)
	return success, err
}

func (e *Engine) runTask(j *job) {
	t := &task{Engine: e, job: j, call: plugins.Call{Log: io.Discard}}
	e.update(func() { t.record = e.loadLocked(j) })
	defer t.record.Close()
	t.op = &t.record.Operation
	log := e.cfg.Store.Log(j.number)
	if j.changes { // a list is too frequent to be worth the flash
		t.call = plugins.Call{Log: log, Exact: j.kind == proto.KindSync}
	}

	result, err := t.run(e.life)
	if err != nil {
		result.Status, result.Reason, result.Plan = proto.Failed, capitalise(text.Cut(err.Error(), maxReason)), nil
	}
	if !errors.Is(err, errStopping) && j.kind != proto.KindRestart {
		err = t.addList(&result)
	}
	log.Close()
	if !errors.Is(err, errStopping) {
		e.update(func() { e.finishLocked(j, t.record, result) })
	}
}

// begin records that the operation runs, and only then says so.
func (t *task) begin() error {
	switch t.record.Phase {
	case fsstate.Done:
		return errors.New(t.record.Result.Reason) // the record was lost
	case fsstate.Queued:
		if err := t.save(fsstate.Running); err != nil && t.job.changes {
			return errors.New(notRecorded(err))
		}
	}
	t.announce()
	return nil
}

func (t *task) announce() {
	if !t.job.interrupted {
		t.update(func() {
			t.job.port.outbox = append(t.job.port.outbox, entry{job: t.job})
			t.cfg.Observe(t.job.event(proto.OperationExecuting, ""))
		})
	}
}

func (t *task) findPlugins() {
	t.set = t.cfg.Plugins.Find(t.lists, t.currentPolicy().PluginTimeout)
	t.update(func() { t.plugins = t.set })
}

func (t *task) save(phase fsstate.Phase) (err error) {
	t.update(func() {
		t.record.Phase = phase
		err = t.cfg.Store.Save(t.record)
	})
	return err
}

// leaveDevice lets other jobs work while this one downloads.
func (t *task) leaveDevice() {
	t.update(func() { t.job.stage = downloading })
}

// awaitTurn returns when the task may use the device.
func (t *task) awaitTurn(ctx context.Context) error {
	t.update(func() {
		if t.job.stage != working {
			t.job.stage = ready
		}
	})
	if t.await(ctx, func() bool { return t.job.stage == working }) != nil {
		return errStopping
	}
	return nil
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
