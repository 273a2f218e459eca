// Package plugins defines how the engine drives a package manager, and finds
// the plugins of a device: executables that follow thin-edge.io's contract, and
// those that are built in.
package plugins

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"sm-agent/proto"
)

// Plugin manages the software of one type. The engine makes one call at a time.
// Each call must return soon after its context ends. The text of an error is
// reported to the requester, so it should name the cause in a line or two.
type Plugin interface {
	// Type is the name that requests use for this plugin.
	Type() string
	// List calls add for each installed module, and stops at its first error.
	// add does not keep the slices.
	List(ctx context.Context, call Call, add func(name, version []byte) error) error
	// Prepare comes before the changes of an operation.
	Prepare(ctx context.Context, call Call) error
	// Apply installs or removes one module.
	Apply(ctx context.Context, call Call, change Change) error
	// Finalize follows a Prepare that succeeded, even if a change then failed.
	Finalize(ctx context.Context, call Call) error
}

// Batcher is a Plugin that can take a group of changes at once.
type Batcher interface {
	// ApplyAll makes all the changes. If it returns ErrNoBatch it has changed
	// nothing, and the engine calls Apply for each.
	ApplyAll(ctx context.Context, call Call, changes []Change) error
}

// ErrNoBatch asks for the changes one by one.
var ErrNoBatch = errors.New("batches are not supported")

// Protector is a Plugin that knows what a pruning sync must not remove.
type Protector interface {
	// Needed returns the names, as List reports them, of the installed modules
	// that the system or the agent needs, and of all that they or the wanted
	// modules depend on. A wanted module may not be installed yet, and its File
	// is not set.
	Needed(ctx context.Context, call Call, wanted []Change) (map[string]bool, error)
}

// Resolver is a Plugin whose package manager resolves dependencies, and has rules of its own for
// names and versions. It is listed before and after an update, and the result has the difference.
type Resolver interface {
	// ListName returns the name under which List gives a module that a request calls name.
	ListName(ctx context.Context, name string) string
	// SameVersion reports whether two texts are one version, as 1.0 and 0:1.0 may be.
	SameVersion(a, b string) bool
}

// Prefetcher is a Plugin that downloads modules by itself.
type Prefetcher interface {
	// Prefetch downloads what call.Changes need, for an update that has to wait. It installs
	// and removes nothing. Its error is only logged.
	Prefetch(ctx context.Context, call Call) error
	// Release deletes what was downloaded for call.Operation. It is called at the end
	// of every update and sync, however that has ended and whichever types it had.
	Release(ctx context.Context, call Call)
}

// Inspector is a Plugin whose files say which module they hold.
type Inspector interface {
	// Inspect returns the name and version of the module in a file.
	Inspect(ctx context.Context, call Call, file string) (name, version string, err error)
}

// Recoverer is a Plugin that has to repair what a kill or a power cut interrupted, and
// cannot wait for the next operation to do so.
type Recoverer interface {
	// Recover is for the start of the process that holds the state directory,
	// before any other call. It changes nothing if nothing was interrupted.
	Recover(ctx context.Context) error
}

// Call describes the operation that a plugin is called for.
type Call struct {
	// Log is the operation's log. It is bounded, and never nil.
	Log io.Writer
	// Exact is set for a sync, which names every change that it wants. The
	// plugin must not remove other modules, such as unused dependencies.
	Exact bool
	// Operation is the engine's number for the operation.
	Operation int64
	// Changes is all that the operation has yet to ask of this plugin, in any of its groups.
	// It is set for Prefetch, and from Prepare to Finalize.
	Changes []Change
	Allow   Allow
	// Timeout is the longest that one call may take, or 0 if that is not known.
	Timeout time.Duration
	// OnNote, if it is set, gets what Notef is given.
	OnNote func(sentence string)
}

// Allow is what the request or the settings allow a package manager to do.
type Allow struct {
	// Removals is to remove modules that the request neither names nor replaces.
	Removals bool
	// OldLists is to use old package lists, even if the repository can be reached.
	OldLists bool
}

// Notef adds a sentence to the operation's result, and to its log.
func (c Call) Notef(format string, args ...any) {
	sentence := fmt.Sprintf(format, args...)
	if fmt.Fprintln(c.Log, sentence); c.OnNote != nil {
		c.OnNote(sentence)
	}
}

// Change is one module to install or remove. Name and Version hold no control
// character, do not start with "-" or "/", and have no ".." between slashes.
type Change struct {
	Action proto.Action
	Name   string
	// Version may be empty, or "latest".
	Version string
	// File is the absolute path of the downloaded file, or empty. Its last
	// element ends as the URL's path did, if that had a usual extension.
	File string
}

// AgentName is the agent's own name as a module, of any type.
const AgentName = "sm-agent"
