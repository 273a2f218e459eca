// Package agent is the engine: it records operations, runs them one at a time
// through the plugins, and keeps each result until its receiver has it. It
// knows no protocol. A front translates one, and talks to the engine through a
// Port.
//
// The life of an operation is in task.go, who goes next in schedule.go, and what
// holds one back in wait.go.
package agent

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"sm-agent/fsstate"
	"sm-agent/internal/logx"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// Front is one protocol, running until its context ends.
type Front interface {
	Run(ctx context.Context)
}

// Download is one file to fetch.
type Download struct {
	// About says which operation and module it is for. Its Type is not set.
	About proto.Event
	File  *proto.File
	// Signed demands a signature, whatever the settings say.
	Signed bool
}

// Fetcher brings the files of modules onto the device. Calls for different
// operations may overlap.
type Fetcher interface {
	// Fetch returns the path of the file, whole and verified. All that it gets,
	// in part too, belongs to the operation until Release, across restarts.
	// When ctx ends it returns the cause, and can go on at the next call.
	Fetch(ctx context.Context, d Download) (string, error)
	// Size asks the server how large a file is.
	Size(ctx context.Context, file *proto.File) (proto.Size, error)
	// Release says that an operation has ended. With spare, its files are worth
	// keeping for a while, for another try.
	Release(operation int64, spare bool)
	// Sweep is called at start. It releases, as spare, the files of each
	// operation that is not live.
	Sweep(live func(operation int64) bool)
}

// Rebooter restarts the device.
type Rebooter interface {
	// BootID returns text that is different after each boot.
	BootID() (string, error)
	// Reboot asks for the restart, and may return before it happens.
	Reboot(ctx context.Context) error
}

// Config holds the parts of an Engine. All are required.
type Config struct {
	Store    *fsstate.Store
	Plugins  *plugins.Finder
	Fetcher  Fetcher
	Rebooter Rebooter
	Self     Self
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
	// Resumes is how often an interrupted update goes on. With 0 it fails.
	Resumes int
}

// These end a task without a result.
var (
	// errStopping leaves it to the record to tell the next start what to do.
	errStopping = errors.New("the agent is stopping")
	// errParked and errLeaving have it run again later, from the top.
	errParked  = errors.New("the operation has to wait")
	errLeaving = fmt.Errorf("%w: the agent is starting afresh", errParked)
)

// Engine runs operations. Make its ports, then call Run.
type Engine struct {
	cfg Config

	// mu guards the fields below, the jobs, the ports and the store's records.
	// It is held while a record is written, so that what is on disk and what is
	// said about it never disagree.
	mu       sync.Mutex
	policy   Policy
	ports    map[string]*Port
	jobs     []*job       // the unfinished operations, in the order of their turns
	plugins  *plugins.Set // nil until the first search has ended
	deadline time.Time    // by when the running plugin call must be back
	changed  chan struct{}
	woken    chan struct{}
	holds    []string
	review   *time.Timer // for the next look at the waiting jobs
	commits  int         // counts the jobs that have begun to change the device
	leaving  bool
	life     context.Context // ends when Run is to return; nil before Run
	end      context.CancelCauseFunc
	lists    context.Context // ends when the engine gives up on its tasks
	tasks    sync.WaitGroup
}

// New returns an engine that is not yet running.
func New(cfg Config) *Engine {
	return &Engine{cfg: cfg, policy: cfg.Policy, ports: map[string]*Port{}, changed: make(chan struct{}), woken: make(chan struct{})}
}

// Run runs operations until ctx ends. An operation that is then changing the
// device has Policy.StopTimeout to finish. After that it is left to run, since
// to kill a package manager does more harm, and counts as interrupted.
//
// Run returns true if it ended by itself, for the agent to start afresh.
func (e *Engine) Run(ctx context.Context) (leave bool) {
	e.recoverPlugins()
	set := e.cfg.Plugins.Find(ctx, e.currentPolicy().PluginTimeout)
	life, end := context.WithCancelCause(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, func() { end(errStopping) })()
	lists, giveUp := context.WithCancelCause(context.WithoutCancel(ctx))
	defer giveUp(errStopping)
	if ctx.Err() != nil {
		end(errStopping)
	}
	e.update(func() { e.plugins, e.life, e.end, e.lists = set, life, end, lists })

	<-life.Done()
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

// Alive is for a watchdog. It blocks or returns false if the engine is wedged:
// stuck on the disk, or in a plugin call that has outlived its time-out.
func (e *Engine) Alive() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.deadline.IsZero() || time.Now().Before(e.deadline)
}

// Types returns the software types, as last found.
func (e *Engine) Types() []string {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.plugins == nil {
		return nil
	}
	return e.plugins.Types()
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
