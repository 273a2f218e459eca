package engine

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"sm-agent/fsstate"
	"sm-agent/internal/disktest"
	"sm-agent/internal/durable"
	"sm-agent/proto"
)

// scripted is a handler that may break its contract.
type scripted struct {
	run, resume func(context.Context, *Task) error
	finish      func(context.Context, *Task, *proto.Result) error
}

const testKind = "test/run"

func (scripted) Traits() Traits {
	return Traits{Kind: testKind, Access: Changes, Downloads: true, Trials: []string{"testing"}}
}

func (scripted) Validate(*proto.Operation) error { return nil }

func (s scripted) Run(ctx context.Context, t *Task) (proto.Result, error) {
	return proto.Result{}, s.run(ctx, t)
}

func (s scripted) Resume(ctx context.Context, t *Task) (proto.Result, error) {
	return proto.Result{}, s.resume(ctx, t)
}

func (s scripted) Finish(ctx context.Context, t *Task, r *proto.Result) error {
	if s.finish == nil {
		return nil
	}
	return s.finish(ctx, t, r)
}

// endlessFetcher downloads until it is stopped.
type endlessFetcher struct{ Fetcher }

func (endlessFetcher) Fetch(ctx context.Context, _ Download) (string, error) {
	<-ctx.Done()
	return "", context.Cause(ctx)
}
func (endlessFetcher) Release(int64, bool)    {}
func (endlessFetcher) Sweep(func(int64) bool) {}

// runAgent starts an engine, calls act, and returns the final results once all is quiet.
func runAgent(disk *disktest.Disk, h scripted, act func(e *Engine, p *Port, stop func())) (results []proto.Result) {
	e := New(Config{
		Store: fsstate.OpenOn(durable.Disk{FS: disk.Mount()}, "/state"), Handlers: []Handler{h}, Fetcher: endlessFetcher{},
		Clock: func() (time.Time, bool) { return time.Now(), true }, Observe: func(proto.Event) {}, Policy: Policy{WaitLimit: time.Hour},
	})
	p := e.Port("test")
	e.Start()
	ctx, stop := context.WithCancel(context.Background())
	defer synctest.Wait()
	defer stop()
	go e.Run(ctx)
	synctest.Wait()
	act(e, p, stop)
	go func() {
		_ = p.Deliver(ctx, func(_ context.Context, r *Report) error { // it ends with ctx
			if r.Result.Status != proto.Executing {
				results = append(results, r.Result)
			}
			return nil
		})
	}()
	synctest.Wait()
	return results
}

func submit(p *Port) int64 {
	number, _ := p.Submit(Request{Operation: proto.Operation{Kind: testKind}}) // a refusal shows as a missing result
	synctest.Wait()
	return number
}

func submitOne(_ *Engine, p *Port, _ func()) { submit(p) }

func permitOnly(ctx context.Context, t *Task) error { return t.Permit(ctx) }

func wantResults(t *testing.T, got []proto.Result, reasons ...string) {
	t.Helper()
	if len(got) != len(reasons) {
		t.Fatalf("got %+v, want %q", got, reasons)
	}
	for i, reason := range reasons {
		if (got[i].Status == proto.Successful) != (reason == "") || !strings.Contains(got[i].Reason, reason) {
			t.Errorf("got %+v, want the reason %q", got[i], reason)
		}
	}
}

func TestFaultyHandlerGivesNoFalseSuccess(t *testing.T) {
	for reason, h := range map[string]scripted{
		"without asking for permission": {run: func(context.Context, *Task) error { return nil }},
		"crashed: in run":               {run: func(context.Context, *Task) error { panic("in run") }},
		"crashed: in finish":            {run: permitOnly, finish: func(context.Context, *Task, *proto.Result) error { panic("in finish") }},
		"on trial":                      {run: func(ctx context.Context, t *Task) error { return errors.Join(t.Permit(ctx), ErrOnTrial) }},
		"is stopping":                   {run: func(context.Context, *Task) error { return ErrStopping }},
		"not allowed here":              {run: func(_ context.Context, t *Task) error { return t.BeginTrial("testing", []byte("{}")) }},
		"must be a JSON object": {run: permitOnly, finish: func(_ context.Context, _ *Task, r *proto.Result) error {
			r.Data = []byte("[]")
			return nil
		}},
	} {
		synctest.Test(t, func(t *testing.T) { wantResults(t, runAgent(disktest.New(), h, submitOne), reason) })
	}
}

func TestFinishCannotUndoACancel(t *testing.T) {
	h := scripted{run: permitOnly, finish: func(ctx context.Context, task *Task, r *proto.Result) error {
		if *r = (proto.Result{Status: proto.Successful}); task.Permit(ctx) == nil {
			t.Error("a cancelled operation has got permission")
		}
		return nil
	}}
	synctest.Test(t, func(t *testing.T) {
		wantResults(t, runAgent(disktest.New(), h, func(e *Engine, p *Port, _ func()) {
			if err := errors.Join(e.Hold("pump"), e.Cancel(submit(p))); err != nil {
				t.Error(err)
			}
		}), "Cancelled")
	})
}

func TestTrialIsDecidedByTheNextStart(t *testing.T) {
	h := scripted{
		run: func(ctx context.Context, t *Task) error {
			if err := t.Permit(ctx); err != nil || t.Number() > 1 {
				return err
			}
			return t.BeginTrial("testing", []byte("{\n\"step\": 2}"))
		},
		resume: func(_ context.Context, t *Task) error { return errors.New(t.Trial() + string(t.Checkpoint())) },
	}
	synctest.Test(t, func(t *testing.T) {
		disk := disktest.New()
		wantResults(t, runAgent(disk, h, func(_ *Engine, p *Port, _ func()) {
			submit(p)
			submit(p) // it must not pass the trial
		}))
		wantResults(t, runAgent(disk, h, func(*Engine, *Port, func()) {}), `Testing{ "step": 2}`, "")
	})
}

func TestDownloadCanBePausedWhileTheAgentStops(t *testing.T) {
	h := scripted{run: func(ctx context.Context, t *Task) error {
		_, err := t.Fetch(ctx, Download{File: &proto.File{URL: "http://files/a"}})
		return err
	}}
	synctest.Test(t, func(t *testing.T) {
		disk := disktest.New()
		runAgent(disk, h, func(e *Engine, p *Port, stop func()) {
			number := submit(p)
			stop()
			synctest.Wait()
			if err := e.Pause(number); err != nil {
				t.Error(err)
			}
		})
		runAgent(disk, h, func(e *Engine, _ *Port, _ func()) {
			if ops := e.Status().Operations; len(ops) != 1 || ops[0].State != Paused {
				t.Errorf("after a restart: %+v", ops)
			}
		})
	})
}
