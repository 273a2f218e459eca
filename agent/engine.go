// Package agent is the engine: it records operations, runs them one at a time
// through the plugins, and keeps each result until its receiver has it. It
// knows no protocol. A front translates one, and talks to the engine through a
// Port.
//
// The life of an operation is in task.go, and who goes next in schedule.go.
package agent

import (
	"context"
	"errors"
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
}

// errStopping ends a task without a result. Its record tells the next start what to do.
var errStopping = errors.New("the agent is stopping")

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
	life     context.Context // Run's; nil before that
	lists    context.Context // ends when the engine gives up on its tasks
	tasks    sync.WaitGroup
}

// New returns an engine that is not yet running.
func New(cfg Config) *Engine {
	return &Engine{cfg: cfg, policy: cfg.Policy, ports: map[string]*Port{}, changed: make(chan struct{})}
}

// Start takes up the stored operations of the ports that have been made. From
// then on the ports take requests.
func (e *Engine) Start() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for record := range e.cfg.Store.Records() {
		if port := e.ports[record.Front]; port != nil {
			e.adoptLocked(port, record)
		} else {
			logx.Infof("%v stays stored: its front, %s, is not running", &record.Operation, record.Front)
		}
	}
	e.cfg.Fetcher.Sweep(func(int64) bool { return false })
}

// Run runs operations until ctx ends. An operation that is then changing the
// device has Policy.StopTimeout to finish. After that it is left to run, since
// to kill a package manager does more harm, and counts as interrupted.
func (e *Engine) Run(ctx context.Context) {
	set := e.cfg.Plugins.Find(ctx, e.currentPolicy().PluginTimeout)
	lists, giveUp := context.WithCancelCause(context.WithoutCancel(ctx))
	defer giveUp(errStopping)
	e.update(func() { e.plugins, e.life, e.lists = set, ctx, lists })

	<-ctx.Done()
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
