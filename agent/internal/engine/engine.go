// Package engine records operations, runs each through the handler of its kind,
// and keeps its result until the requester has it. It knows states, order and
// durability, and nothing of any protocol or kind of operation.
//
//	state.go      the states of an operation, and the table of transitions
//	life.go       the life of an operation, from its turn to its result
//	handler.go    what a kind of operation provides
//	task.go       what the engine provides to it
//	prefetch.go   a download that needs the device, such as that of a package manager
//	submit.go     taking a request, and recognising a repeat
//	schedule.go   whose turn it is
//	wait.go       what holds a change back
//	record.go     what is stored at each step
//	start.go      taking up the records of an earlier run
//	port.go       delivering reports to a front
//	seen.go       a front's view of the request log
//	control.go    cancel, pause and release
//	age.go        how long a job or a hold has been there
//	holds.go      holds
//	status.go     what the engine is doing
//
// There is one lock, Engine.mu. Config.Observe is called under it. So the lock of
// a front always comes second: a front never calls the engine while it holds its own.
package engine

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"sm-agent/agent/internal/requestlog"
	"sm-agent/fsstate"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

// Config holds the parts of an Engine.
type Config struct {
	Store    *fsstate.Store
	Handlers []Handler
	Fetcher  Fetcher
	// Clock returns the time of day, and whether it has been set.
	Clock func() (now time.Time, set bool)
	// Observe is told of each step. It must be quick, and must not call the engine.
	Observe func(proto.Event)
	Policy  Policy
}

// Policy holds the engine's choices.
type Policy struct {
	// PluginTimeout bounds one call of a plugin.
	PluginTimeout time.Duration
	// RestartTimeout is how long a restart may take to bring the agent down.
	RestartTimeout time.Duration
	// StopTimeout is how long a running operation may go on once Run's context ends.
	StopTimeout time.Duration

	// Manual makes changes that come from outside wait for the controller.
	Manual bool
	// Timetable, read in Zone, is for updates that bring none. Nil is always open.
	Timetable proto.Timetable
	Zone      *time.Location
	// WaitLimit is how long an operation may wait, unless it says.
	WaitLimit time.Duration
	// HoldLimit is how long a hold stands, unless it says. With 0 it stands until it is released.
	HoldLimit time.Duration
	// Resumes is how often an interrupted update goes on. With 0 it fails.
	Resumes int
}

// ErrStopping ends a task with no result. Its record tells the next start what to do.
var ErrStopping = errors.New("the agent is stopping")

// Engine runs operations. Make its ports, then call Start and Run.
type Engine struct {
	cfg Config

	// mu guards the fields below, the jobs, the ports and the store's records.
	// It is held while a record is written, so that what is on disk and what is
	// said about it never disagree.
	mu     sync.Mutex
	policy Policy
	ports  []*Port
	log    *requestlog.Log
	holds  []hold
	// holdsErr says that the disk may have other holds, since their last write failed.
	holdsErr error
	// queue has the jobs that have no result yet, in the order of their turns.
	queue []*job
	// unstored has the jobs whose next step is a write that has failed.
	unstored []*job
	retryAt  time.Time
	// device is the task that is using the device, or nil.
	device *Task
	// changes counts the jobs that have been permitted to change the device.
	changes int
	// restarting says that Run is to return as soon as the device is free.
	restarting bool

	timer   *time.Timer // for the next look at the waiting and the unstored jobs
	changed chan struct{}
	woken   chan struct{}

	// running ends when Run is to return, and working when it gives up on the tasks. Both are nil before Run.
	running, working context.Context
	stop             context.CancelCauseFunc
	tasks            sync.WaitGroup
}

// New returns an engine that is not yet running.
func New(cfg Config) *Engine {
	return &Engine{cfg: cfg, policy: cfg.Policy, changed: make(chan struct{}), woken: make(chan struct{})}
}

// Run runs operations until ctx ends. An operation that is then changing the
// device has Policy.StopTimeout to finish. After that it is left to run, since
// to kill a package manager does more harm, and counts as interrupted.
//
// Run returns true if it ended by itself, for the agent to restart.
func (e *Engine) Run(ctx context.Context) (restart bool) {
	for _, h := range e.cfg.Handlers {
		if starter, ok := h.(Starter); ok {
			starter.Start(ctx, e.currentPolicy())
		}
	}
	running, stop := context.WithCancelCause(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, func() { stop(ErrStopping) })()
	working, giveUp := context.WithCancelCause(context.WithoutCancel(ctx))
	defer giveUp(ErrStopping)
	if ctx.Err() != nil {
		stop(ErrStopping)
	}
	e.update(func() {
		e.running, e.stop, e.working = running, stop, working
		e.requestsLocked().UpdateMirrors()
	})

	<-running.Done()
	stopTimeout := e.currentPolicy().StopTimeout // under the lock, so no task starts after this
	ended := make(chan struct{})
	go func() {
		e.tasks.Wait()
		close(ended)
	}()
	select {
	case <-ended:
	case <-time.After(stopTimeout):
		logx.Warnf("an operation is still running after %v (stop-timeout), and will be reported as interrupted", stopTimeout)
	}
	return ctx.Err() == nil
}

// Alive is for a watchdog. It blocks or returns false if the engine is stuck:
// on the disk, or in a plugin call that has outlived its time-out.
func (e *Engine) Alive() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	stuck := func(t *Task) bool { return t != nil && !t.deadline.IsZero() && time.Now().After(t.deadline) }
	return !stuck(e.device) && !slices.ContainsFunc(e.queue, func(j *job) bool { return stuck(j.task) })
}

// SetPolicy changes the engine's choices, for waiting operations too.
func (e *Engine) SetPolicy(policy Policy) {
	e.update(func() { e.policy = policy })
}

// Leave makes Run return true as soon as no operation is using the device, so
// that the agent can restart. Downloads go on after that start.
func (e *Engine) Leave() {
	e.update(func() { e.restarting = true })
}

// Wake asks the fronts to connect, send and look for work now.
func (e *Engine) Wake() {
	e.update(func() {
		close(e.woken)
		e.woken = make(chan struct{})
	})
}

// Woken returns a channel that the next Wake closes.
func (e *Engine) Woken() <-chan struct{} {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.woken
}

func (e *Engine) currentPolicy() Policy {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.policy
}

// update changes the engine's state, and lets whatever can now move do so.
func (e *Engine) update(change func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	change()
	e.scheduleLocked()
	close(e.changed)
	e.changed = make(chan struct{})
}

// await returns once ready, which is called under the lock, is true.
func (e *Engine) await(ctx context.Context, ready func() bool) error {
	for {
		e.mu.Lock()
		ok, changed := ready(), e.changed
		e.mu.Unlock()
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
