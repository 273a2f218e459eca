package agent

import (
	"sm-agent/agent/internal/engine"
	"sm-agent/agent/internal/restart"
	"sm-agent/agent/internal/software"
)

// The parts of a Config.
type (
	// Policy holds the engine's choices.
	Policy = engine.Policy
	// Fetcher brings files onto the device.
	Fetcher = engine.Fetcher
	// Download is one file to fetch.
	Download = engine.Download
	// Rebooter restarts the device.
	Rebooter = restart.Rebooter
	// Self is the agent's own binary.
	Self = software.Self
)

// What a front uses.
type (
	// Port is a front's way in and out of the engine.
	Port = engine.Port
	// Request is an operation, and how its front wants it treated.
	Request = engine.Request
	// Report is a status of an operation, for its requester.
	Report = engine.Report
	// Sender delivers a report.
	Sender = engine.Sender
	// Sighting is what the request log knew of a change at one moment.
	Sighting = engine.Sighting
)

// What a handler uses.
type (
	// Handler runs the operations of one kind.
	Handler = engine.Handler
	// Resumer is a Handler that can go on after a trial or an interruption.
	Resumer = engine.Resumer
	// Finisher is a Handler that adds to every result of its kind.
	Finisher = engine.Finisher
	// Traits say how the engine treats a kind of operation.
	Traits = engine.Traits
	// Access says how an operation uses the device.
	Access = engine.Access
	// Task is an operation that is being run, and all that its handler may touch.
	Task = engine.Task
)

// The kinds of access.
const (
	Changes    = engine.Changes
	Reads      = engine.Reads
	Concurrent = engine.Concurrent
)

// What the engine is doing.
type (
	// Status is the engine at one moment.
	Status = engine.Status
	// OperationStatus is one operation at one moment.
	OperationStatus = engine.OperationStatus
	// State says what an operation is doing.
	State = engine.State
	// Hold is a hold at one moment.
	Hold = engine.Hold
	// ModuleSize is what a server says of one module's file.
	ModuleSize = engine.ModuleSize
)

// The states. Unsent has a result that its requester does not have yet.
const (
	Queued      = engine.Queued
	Downloading = engine.Downloading
	Paused      = engine.Paused
	Waiting     = engine.Waiting
	Running     = engine.Running
	Installing  = engine.Installing
	Unsent      = engine.Unsent
)

const (
	// MaxQueued is how many operations may be unfinished at once. For a change, only changes count.
	MaxQueued = engine.MaxQueued
	// ForRelease is the WaitsFor of an operation that needs Engine.Release.
	ForRelease = engine.ForRelease
)

// Reasons for which Port.Submit drops a request without a report.
var (
	ErrDuplicate = engine.ErrDuplicate
	ErrBusy      = engine.ErrBusy
)

// Refusals of the controller's calls.
var (
	ErrUnknown = engine.ErrUnknown
	ErrTooLate = engine.ErrTooLate
	ErrNoHold  = engine.ErrNoHold
	ErrBadHold = engine.ErrBadHold
)

var (
	// ErrStaged is how the plugin of type sm-agent says that a new binary is ready.
	ErrStaged = software.ErrStaged
	// ErrOnTrial says that a trial is yet to be decided.
	ErrOnTrial = engine.ErrOnTrial
)
