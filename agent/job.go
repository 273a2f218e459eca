package agent

import (
	"context"
	"time"

	"sm-agent/fsstate"
	"sm-agent/internal/zone"
	"sm-agent/proto"
)

// stage is where a job stands. The device is used by one job at a time: the
// one that is working. A queued or parked job has no goroutine.
//
//	queued ─► working ─────────────────────────────────► finished
//	    ▲        └─► downloading ─► ready ─► working ─┘
//	 parked ◄─────────────┴───────────┴─────────┘
type stage int

const (
	queued stage = iota
	working
	downloading
	ready
	parked
	finished
)

// job is what stays in memory of an operation. The request itself is read from
// its record when needed, so a long queue costs little.
type job struct {
	port       *Port
	number     int64
	kind       proto.Kind
	id         proto.ID
	digest     string
	hasContext bool
	changes    bool // whether it will change the device
	stage      stage

	fsstate.Control
	critical bool
	schedule proto.Schedule
	zone     *time.Location // of the schedule
	// received is for its monotonic reading. dated says that it has been
	// reconciled with Control.Received, which needs a clock that is set.
	received time.Time
	dated    bool
	// waitsFor is the obstacle that was last announced.
	waitsFor string
	// interrupt ends the download of a running task.
	interrupt context.CancelCauseFunc
	// committed says that the device is being changed, so nothing holds the job back any more.
	committed bool

	// verdict is set if the outcome is known already, and only the list is lacking.
	verdict *proto.Result
	// interrupted marks a job whose outcome an earlier run of the agent left to report.
	interrupted bool
	// begun says that "executing" has been queued, by this run or an earlier one.
	begun bool
	// resumed marks a job that was interrupted, and is to go on.
	resumed bool
	// held is the record, if it could not be stored.
	held      *fsstate.Record
	status    proto.Status
	announced bool // whether its receiver has been told that it is executing
	memorable bool // whether its result is kept for a while after delivery
}

func newJob(port *Port, r *fsstate.Record) *job {
	op := &r.Operation
	j := &job{
		port: port, number: r.Number, kind: op.Kind, digest: r.Digest, hasContext: len(r.Context) > 0, changes: op.Changes(),
		Control: r.Control, critical: op.Critical, schedule: op.Schedule, received: time.Now(), memorable: op.Changes(),
	}
	if len(op.ID) <= proto.MaxNameBytes {
		j.id = op.ID
	}
	var err error
	if j.zone, err = zone.Load(op.Schedule.Zone); err != nil && j.Cancelled == "" {
		j.Cancelled = capitalise(err.Error()) // it was there when the request came
	}
	return j
}

// settle gives the job its outcome in advance.
func (j *job) settle(verdict proto.Result) { j.verdict, j.changes = &verdict, false }

// installs reports whether the job is an update or a sync that is yet to end.
func (j *job) installs() bool { return j.changes && j.kind != proto.KindRestart }

// urgent reports whether the job goes ahead of those that came before it.
func (j *job) urgent() bool { return j.critical || j.schedule.Force || j.committed }

// idle reports whether the job has no task.
func (j *job) idle() bool { return j.stage == queued || j.stage == parked }

func (j *job) event(typ proto.EventType, message string) proto.Event {
	return proto.Event{Type: typ, Operation: j.number, Kind: j.kind, ID: j.id, Front: j.port.name, Message: message}
}
