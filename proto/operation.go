// Package proto holds the types that the engine and its fronts share, and their
// JSON form. It opens no file or socket and starts no goroutine.
package proto

import (
	"iter"
	"strings"

	"sm-agent/internal/jsonx"
	"sm-agent/internal/text"
)

// Limits of a request. One that exceeds any of them is refused at once.
const (
	MaxRequestBytes = 1 << 20
	MaxModules      = 10_000
	MaxNesting      = jsonx.MaxDepth
	// MaxNameBytes bounds an id, a type, a name and a version.
	MaxNameBytes = 1024

	// maxResultModules bounds the modules that a result names: those of a sync, and those that it prunes.
	maxResultModules = 2 * MaxModules
)

// Kind says what an operation does. Any kind but those below is named by its
// command, as SUBJECT/VERB, and its request is in Operation.Params.
type Kind string

// The kinds of operation.
const (
	KindList    Kind = "list"
	KindUpdate  Kind = "update"
	KindSync    Kind = "sync"
	KindRestart Kind = "restart"
)

// hasParams reports whether k has the form SUBJECT/VERB.
func (k Kind) hasParams() bool {
	subject, verb, _ := strings.Cut(string(k), "/")
	return subject != "" && verb != "" && strings.Trim(subject+verb, "abcdefghijklmnopqrstuvwxyz0123456789-") == ""
}

// Action says what is done to a module.
type Action string

// The actions.
const (
	Install Action = "install"
	Remove  Action = "remove"
)

// ID names a request. It holds the JSON text of the id, quotes included, so
// that 7, 7.0 and "7" each go back as they came. The empty ID is none.
type ID string

// TextID returns the ID that is the string s.
func TextID(s string) ID { return ID(jsonx.AppendString(nil, s)) }

// Text returns the id as people write it: a string without its quotes.
func (id ID) Text() string {
	if v := jsonx.Value(id); v.IsString() {
		return v.Text()
	}
	return string(id)
}

// Operation is one request to the engine, whichever protocol brought it.
type Operation struct {
	Kind Kind
	ID   ID
	// Groups is what an update does, or the state that a sync is to reach.
	Groups []Group
	// Prune lets a sync remove the modules of its types that it does not name.
	Prune bool
	// DryRun makes a sync answer with its plan, and change nothing.
	DryRun bool
	// Critical goes ahead of waiting updates, and ignores the device's timetable.
	Critical bool
	// AllowRemovals lets a package manager remove modules that the request does not name.
	AllowRemovals bool
	Schedule      Schedule
	// Params is a JSON object with the other fields of the request, for a kind named SUBJECT/VERB.
	Params []byte
}

// Modules yields each module of the operation, with its type.
func (op *Operation) Modules() iter.Seq2[string, *Module] {
	return func(yield func(string, *Module) bool) {
		for _, g := range op.Groups {
			for i := range g.Modules {
				if !yield(g.Type, &g.Modules[i]) {
					return
				}
			}
		}
	}
}

// Changes reports whether the operation changes the device.
func (op *Operation) Changes() bool { return op.Kind != KindList && !op.DryRun }

// String names the operation in a log.
func (op *Operation) String() string {
	if op.ID == "" {
		return string(op.Kind)
	}
	return string(op.Kind) + " " + text.Cut(string(op.ID), 64)
}

// DefaultType stands for the device's default plugin, as the empty type does.
const DefaultType = "default"

// Group is a run of modules of one software type.
type Group struct {
	// Type is the name of a plugin.
	Type    string
	Modules []Module
}

// Module is one piece of software, and what to do with it.
type Module struct {
	Name    string
	Version string
	Action  Action
	// File, if set, is fetched and handed to the plugin.
	File *File
	// Reason, in a result, says why the action was not done.
	Reason string
}

// File says where a module's file is, and how to verify it.
type File struct {
	URL string
	// Bearer, or Username and Password, are the credentials for the URL's host.
	Bearer, Username, Password string
	// SHA256 is in lower-case hexadecimal, or empty.
	SHA256 string
	// Size is 0 if it is not known.
	Size int64
	// Signature is the text of a minisign signature, the URL of one, or empty.
	Signature string
}

// Size is what a server says of a file before it is fetched.
type Size struct {
	// Bytes is -1 if the server does not say.
	Bytes    int64
	Estimate bool
}

// Status is how far an operation has come.
type Status string

// An operation is executing, and then has one of the two final statuses.
const (
	Executing  Status = "executing"
	Successful Status = "successful"
	Failed     Status = "failed"
)

// Scheduled comes before Executing, in a protocol that confirms a request at once.
const Scheduled Status = "scheduled"

// Skipped is the reason of a module that was not tried, because of an earlier failure.
const Skipped = "Skipped"

// Result is the status of an operation, and all that is reported with it.
type Result struct {
	Status Status
	Reason string
	// Failures holds the modules that failed or were skipped, each with its reason.
	Failures []Group
	Effects
	// Plan is what a dry run would have done.
	Plan []Group
	// List is the installed software. It is nil if the complete list is not available.
	List *List
	// Data is a JSON object whose fields are added to the response, or nil.
	Data []byte
	// Untouched says that it failed before anything on the device was changed. No protocol carries it.
	Untouched bool
}

// Failure returns a failed result with the given reason.
func Failure(reason string) Result { return Result{Status: Failed, Reason: reason} }
