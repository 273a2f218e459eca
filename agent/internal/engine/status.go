package engine

import (
	"cmp"
	"context"
	"slices"
	"time"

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
	// HoldDetails has the times of Holds, by the clock that has given Time.
	HoldDetails []Hold
	Time        time.Time
	Manual      bool
}

// OperationStatus is one operation at one moment.
type OperationStatus struct {
	Number   int64
	Front    string
	Kind     proto.Kind
	ID       proto.ID
	Critical bool
	State    State
	// WaitsFor is for people, and completes "waiting for".
	WaitsFor string
	// NeedsRelease says that what it waits for is Engine.Release.
	NeedsRelease bool
	// Withdrawn says that its requester wants no more reports.
	Withdrawn bool
}

// Status returns what the engine is doing.
func (e *Engine) Status() Status {
	e.mu.Lock()
	defer e.mu.Unlock()
	status := Status{Holds: e.holdNamesLocked(), HoldDetails: e.holdDetailsLocked(), Manual: e.policy.Manual}
	status.Time, _ = e.cfg.Clock()
	var ended []*job
	for _, p := range e.ports {
		for j := range p.pendingLocked {
			if j.state == storing || j.state == unsent {
				ended = append(ended, j)
			}
		}
	}
	slices.SortFunc(ended, func(a, b *job) int { return cmp.Compare(a.Number, b.Number) })
	for _, j := range slices.Concat(e.queue, ended) {
		s := OperationStatus{Number: j.Number, Front: j.Front, Kind: j.traits.Kind, ID: j.ID, Critical: j.critical, Withdrawn: j.Withdrawn}
		var o obstacle
		if j.state == queued || j.state == waiting {
			o = e.obstacleLocked(j)
		}
		s.WaitsFor, s.NeedsRelease = o.String(), o.cause == notReleased
		switch {
		case j.permitted(), j.state == onTrial:
			s.State = Installing
		case o.cause == downloadPaused:
			s.State = Paused
		case o.cause != noObstacle:
			s.State = Waiting
		case j.state == fetching:
			s.State = Downloading
		case j.state == preparing, j.state == finishing, j.state == storing:
			s.State = Running
		case j.state == unsent:
			s.State = Unsent
		default:
			s.State = Queued
		}
		status.Operations = append(status.Operations, s)
	}
	return status
}

// Result returns the report of an operation that has ended, without its list.
// Those of the last fsstate.MaxRecent changes are kept. Otherwise it returns nil.
func (e *Engine) Result(number int64) *Report {
	e.mu.Lock()
	defer e.mu.Unlock()
	record := e.cfg.Store.RecallNumber(number)
	for _, p := range e.ports {
		for j := range p.jobsLocked {
			if j.Number == number && j.result.Status != "" && (j.state == unsent || j.state == delivered) {
				record = e.recordLocked(j)
				record.Close()
			}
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
	j := e.findLocked(number)
	if j == nil {
		e.mu.Unlock()
		return nil, ErrUnknown
	}
	record := e.recordLocked(j)
	e.mu.Unlock()
	defer record.Close()

	var sizes []ModuleSize
	for _, m := range record.Operation.Modules() {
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
