package engine

import (
	"context"
	"errors"

	"sm-agent/proto"
)

// Handler runs the operations of one kind.
type Handler interface {
	Traits() Traits
	// Validate says why a request is refused. It must be quick, and must not look at the device.
	Validate(*proto.Operation) error
	// Run does the operation. With a nil error it has succeeded, for which a change must have had Task.Permit.
	// The engine sets the result's Status and Reason, and takes the rest as it is.
	//
	// An error from the task must be returned. If it means that the operation has to
	// wait, Run is called again later, so nothing may be changed before Task.Permit.
	Run(context.Context, *Task) (proto.Result, error)
}

// A Resumer is a Handler that can go on from Task.Checkpoint, after a trial or an interruption.
type Resumer interface {
	// Resume is called in place of Run. The operation already has its permission.
	Resume(context.Context, *Task) (proto.Result, error)
}

// A Finisher is a Handler that adds to every result of its kind, also to that of
// an operation that was cancelled, was interrupted or is a repeat.
type Finisher interface {
	// Finish may turn a success into a failure, as an error does.
	Finish(context.Context, *Task, *proto.Result) error
}

// A Starter is a Handler that has work to do before the engine runs any operation.
type Starter interface {
	Start(context.Context, Policy)
}

// Traits say how the engine treats a kind of operation.
type Traits struct {
	Kind   proto.Kind
	Access Access
	// Downloads allows Task.Fetch. Such a change begins at once, to fetch its files while it
	// is still held back. Any other change begins only when it may go on to its end.
	Downloads bool
	// Software says that a change installs or removes software. It then obeys the device's
	// timetable and on-busy, and other fronts are told that their list is out of date.
	Software bool
	// Trials are the names that the handler gives to Task.BeginTrial.
	Trials []string
}

// Access says how an operation uses the device.
type Access int

// The kinds of access.
const (
	// Changes keep their order, obey holds and their schedule, and never run twice.
	Changes Access = iota
	// Reads wait until the device is free, and may pass a change that downloads or waits.
	Reads
	// Concurrent operations change nothing, and run beside whatever is using the device.
	Concurrent
)

// ErrOnTrial is returned by a handler whose trial is yet to be decided. The
// operation is resumed at the next start of the agent.
var ErrOnTrial = errors.New("the new binary is on trial")

// Download is one file to fetch.
type Download struct {
	// About says which operation and module it is for. Its Type is not set.
	About proto.Event
	File  *proto.File
	// Signed demands a signature, whatever the settings say.
	Signed bool
}

// Fetcher brings files onto the device. Calls for different operations may overlap.
type Fetcher interface {
	// Fetch returns the path of the file, whole and verified. All that it gets,
	// in part too, belongs to the operation until Release, across restarts.
	// When ctx ends it returns the cause, and can go on at the next call.
	Fetch(ctx context.Context, d Download) (string, error)
	// Size asks the server how large a file is.
	Size(ctx context.Context, file *proto.File) (proto.Size, error)
	// Release says that an operation has ended. With keep, its files are worth
	// keeping for a while, for another try.
	Release(operation int64, keep bool)
	// Sweep is called at start. It releases, with keep, the files of each
	// operation that is not live.
	Sweep(live func(operation int64) bool)
}

// Kinds returns the kinds of operation that have a handler.
func (e *Engine) Kinds() []proto.Kind {
	kinds := make([]proto.Kind, len(e.cfg.Handlers))
	for i, h := range e.cfg.Handlers {
		kinds[i] = h.Traits().Kind
	}
	return kinds
}

// Changes reports whether an operation changes the device.
func (e *Engine) Changes(op *proto.Operation) bool { return e.traitsOf(op).Access == Changes }

// traitsOf takes an unknown kind for a change.
func (e *Engine) traitsOf(op *proto.Operation) Traits {
	traits := Traits{Kind: op.Kind}
	if h := e.handler(op.Kind); h != nil {
		traits = h.Traits()
	}
	if op.DryRun {
		traits.Access = Reads
	}
	return traits
}

// handler returns nil for an unknown kind.
func (e *Engine) handler(kind proto.Kind) Handler {
	for _, h := range e.cfg.Handlers {
		if h.Traits().Kind == kind {
			return h
		}
	}
	return nil
}
