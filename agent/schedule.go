package agent

import (
	"slices"

	"sm-agent/fsstate"
	"sm-agent/proto"
)

// stage is where a job stands. The device is used by one job at a time: the
// one that is working.
//
//	queued ─► working ─────────────────────────────────► finished
//	             └─► downloading ─► ready ─► working ─┘
type stage int

const (
	queued stage = iota
	working
	downloading
	ready
	finished
)

// job is what stays in memory of an operation. The request itself is read from
// its record when needed, so a long queue costs little.
type job struct {
	port    *Port
	number  int64
	kind    proto.Kind
	id      proto.ID
	digest  string
	changes bool // whether it will change the device
	stage   stage

	// verdict is set if the outcome is known already, and only the list is lacking.
	verdict *proto.Result
	// interrupted marks a job that an earlier run of the agent had begun.
	interrupted bool
	// held is the record, if it could not be stored.
	held      *fsstate.Record
	status    proto.Status
	announced bool // whether its receiver has been told that it is executing
}

func newJob(port *Port, r *fsstate.Record) *job {
	op := &r.Operation
	j := &job{port: port, number: r.Number, kind: op.Kind, digest: r.Digest, changes: op.Changes()}
	if len(op.ID) <= proto.MaxNameBytes {
		j.id = op.ID
	}
	return j
}

// settle gives the job its outcome in advance.
func (j *job) settle(verdict proto.Result) { j.verdict, j.changes = &verdict, false }

func (j *job) event(typ proto.EventType, message string) proto.Event {
	return proto.Event{Type: typ, Operation: j.number, Kind: j.kind, ID: j.id, Front: j.port.name, Message: message}
}

// nextLocked returns the job whose turn it is to work, or nil. Changes keep
// their order. Anything else may pass a change that is not using the device.
func (e *Engine) nextLocked() *job {
	if e.life == nil || e.life.Err() != nil || slices.ContainsFunc(e.jobs, func(j *job) bool { return j.stage == working }) {
		return nil
	}
	changeAhead := false
	for _, j := range e.jobs {
		if j.stage != downloading && (!j.changes || !changeAhead) {
			return j
		}
		changeAhead = changeAhead || j.changes
	}
	return nil
}

func (e *Engine) scheduleLocked() {
	j := e.nextLocked()
	if j == nil {
		return
	}
	if j.stage == queued {
		e.tasks.Go(func() { e.runTask(j) })
	}
	j.stage = working
}
