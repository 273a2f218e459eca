package proto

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

// The steps of a connection.
const (
	ConnectionUp   EventType = "connection.up"
	ConnectionDown EventType = "connection.down"
)

// Event tells an observer of one step. Fields that do not apply are zero.
type Event struct {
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
	// Message is for people: a reason, or a detail.
	Message string
}
