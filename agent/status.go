package agent

import (
	"context"
	"slices"

	"sm-agent/proto"
)

// State says what an operation is doing.
type State string

// The states. Unsent has a result that its requester does not have yet.
const (
	Queued      State = "queued"
	Downloading State = "downloading"
	Paused      State = "paused"
	Waiting     State = "waiting"
	Running     State = "running"
	Installing  State = "installing"
	Unsent      State = "unsent"
)

// Status is the engine at one moment.
type Status struct {
	// Operations are in the order of their turns, and then the unsent ones.
	Operations []OperationStatus
	Holds      []string
	Manual     bool
}

// OperationStatus is one operation at one moment.
type OperationStatus struct {
	Number   int64
	Front    string
	Kind     proto.Kind
	ID       proto.ID
	Critical bool
	State    State
	// WaitsFor completes "waiting for".
	WaitsFor string
}

// Status returns what the engine is doing.
func (e *Engine) Status() Status {
	e.mu.Lock()
	defer e.mu.Unlock()
	status := Status{Holds: slices.Clone(e.holds), Manual: e.policy.Manual}
	for _, j := range append(slices.Clone(e.jobs), e.unsentLocked()...) {
		s := OperationStatus{Number: j.number, Front: j.port.name, Kind: j.kind, ID: j.id, Critical: j.critical}
		if j.idle() {
			s.WaitsFor = e.obstacleLocked(j)
		}
		switch {
		case j.stage == finished:
			s.State = Unsent
		case j.committed: // even before it goes on after a start, nothing holds it back
			s.State = Installing
		case j.Paused && j.changes:
			s.State = Paused
		case s.WaitsFor != "":
			s.State = Waiting
		case j.idle(), j.stage == ready:
			s.State = Queued
		case j.stage == downloading:
			s.State = Downloading
		default:
			s.State = Running
		}
		status.Operations = append(status.Operations, s)
	}
	return status
}

func (e *Engine) unsentLocked() (jobs []*job) {
	for _, p := range e.ports {
		for _, entry := range p.outbox {
			if entry.final {
				jobs = append(jobs, entry.job)
			}
		}
	}
	slices.SortFunc(jobs, func(a, b *job) int { return int(a.number - b.number) })
	return jobs
}

// Result returns the report of an operation that has ended, without its list.
// Those of the last fsstate.MaxRecent changes are kept. Otherwise it returns nil.
func (e *Engine) Result(number int64) *Report {
	e.mu.Lock()
	defer e.mu.Unlock()
	record := e.cfg.Store.RecallNumber(number)
	for _, j := range e.unsentLocked() {
		if j.number == number {
			record = e.loadLocked(j)
			defer record.Close()
		}
	}
	if record == nil {
		return nil
	}
	record.Result.List = nil
	return &Report{Number: number, Operation: record.Operation, Result: record.Result}
}

// ModuleSize is what a server says of one module's file.
type ModuleSize struct {
	Name string
	proto.Size
	// Err says why the server could not be asked.
	Err error
}

// Sizes asks how large the files of an unfinished operation are.
func (e *Engine) Sizes(ctx context.Context, number int64) ([]ModuleSize, error) {
	e.mu.Lock()
	j := e.jobLocked(number)
	if j == nil {
		e.mu.Unlock()
		return nil, ErrUnknown
	}
	record := e.loadLocked(j)
	e.mu.Unlock()
	defer record.Close()

	var sizes []ModuleSize
	for _, m := range modules(record.Operation.Groups) {
		if m.File != nil && ctx.Err() == nil {
			size, err := e.Size(ctx, m.File)
			sizes = append(sizes, ModuleSize{m.Name, size, err})
		}
	}
	return sizes, ctx.Err()
}

// Size asks how large a file is.
func (e *Engine) Size(ctx context.Context, file *proto.File) (proto.Size, error) {
	return e.cfg.Fetcher.Size(ctx, file)
}
