package proto

import "time"

// EventType names a step in the agent's work, as "subject.step".
type EventType string

// The steps of an operation and of its modules.
const (
	OperationQueued    EventType = "operation.queued"
	OperationExecuting EventType = "operation.executing"
	OperationSucceeded EventType = "operation.successful"
	OperationFailed    EventType = "operation.failed"
	BatchStarted       EventType = "batch.started"
	ModuleStarted      EventType = "module.started"
	ModuleSucceeded    EventType = "module.successful"
	ModuleFailed       EventType = "module.failed"
)

// The steps of a download.
const (
	DownloadStarted   EventType = "download.started"
	DownloadProgress  EventType = "download.progress"
	DownloadPaused    EventType = "download.paused"
	DownloadResumed   EventType = "download.resumed"
	DownloadComplete  EventType = "download.complete"
	DownloadFailed    EventType = "download.failed"
	DownloadCancelled EventType = "download.cancelled"
)

// The steps of waiting for permission to continue. The message says for what.
const (
	WindowWaiting EventType = "window.waiting"
	WindowOpened  EventType = "window.opened"
	HoldPlaced    EventType = "hold.placed"
	HoldReleased  EventType = "hold.released"
	HoldExpired   EventType = "hold.expired"
)

// The steps of the agent's own life.
const (
	AgentStarted         EventType = "agent.started"
	AgentStopped         EventType = "agent.stopped"
	SettingsChanged      EventType = "settings.changed"
	SelfUpdateStaged     EventType = "self-update.staged"
	SelfUpdateTrial      EventType = "self-update.trial"
	SelfUpdateCommitted  EventType = "self-update.committed"
	SelfUpdateRolledBack EventType = "self-update.rolled-back"
)

// The steps of a connection.
const (
	ConnectionUp   EventType = "connection.up"
	ConnectionDown EventType = "connection.down"
)

// EventsMissed tells one reader that some events are no longer kept.
const EventsMissed EventType = "events.missed"

// Event tells an observer of one step. Fields that do not apply are zero.
type Event struct {
	// Seq and Time are set when the event is recorded. Seq only grows.
	Seq  int64
	Time time.Time
	// Skipped counts the numbers just before Seq that the history never held.
	Skipped int64
	// Count is how many events an EventsMissed stands for.
	Count int64

	Type EventType
	// Operation is the engine's number for the operation.
	Operation int64
	Kind      Kind
	ID        ID
	// Front is the protocol that brought the operation, or owns the connection.
	Front string
	// SoftwareType, Name, Version and Action say which module.
	SoftwareType string
	Name         string
	Version      string
	Action       Action
	// Bytes is how much of a download is on the device. Total is its size, or 0 if that is not known.
	Bytes, Total int64
	// Message is for people: a reason, or a detail.
	Message string
}
