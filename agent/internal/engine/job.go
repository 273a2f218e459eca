package engine

import (
	"time"

	"sm-agent/agent/internal/requestlog"
	"sm-agent/fsstate"
	"sm-agent/internal/zone"
	"sm-agent/proto"
)

// job is what stays in memory of an operation. The request itself is read from
// its record when needed, so a long queue costs little.
type job struct {
	state state
	// task is the handler's call that is running, or nil. One that has been stopped may take a moment to return.
	task *Task

	port    *Port
	handler Handler // nil for an unknown kind
	traits  Traits
	// hasContext says that each report needs the record, for Request.Context.
	hasContext bool
	// Entry is the request, as the request log has it.
	requestlog.Entry

	// These say when it may go on.
	fsstate.Control
	critical bool
	schedule proto.Schedule
	zone     *time.Location // of the schedule
	age      age
	// lastObstacle is what it was last said to wait for.
	lastObstacle obstacle

	// phase is that of the stored record.
	phase fsstate.Phase
	// unsaved is the record, if the disk does not have all of it.
	unsaved *fsstate.Record

	// ending is set from concluded on. result is whole until it is stored, and then has only its Status.
	ending ending
	result proto.Result
	// These two are only passed on, in each Report.
	announced, interrupted bool
}

// Two more values of job.phase.
const (
	noRecord fsstate.Phase = ""
	// uncertain is the phase after a write that may or may not last.
	uncertain fsstate.Phase = "?"
)

// ending says how a job came by its outcome.
type ending int

const (
	// unchanged has run, or was to run, and has left the device as it was.
	unchanged ending = iota
	// cancelled was ended before it could change the device.
	cancelled
	// changed had permission to change the device.
	changed
	// interrupted may have changed it, in an earlier run of the agent.
	interrupted
	// repeated has the outcome of an earlier job.
	repeated
	// refused was never accepted, so the same request may come again.
	refused
)

func (e *Engine) newJob(port *Port, r *fsstate.Record) *job {
	op := &r.Operation
	j := &job{
		state: queued, port: port, handler: e.handler(op.Kind), traits: e.traitsOf(op), Entry: requestlog.EntryOf(r),
		hasContext: len(r.Context) > 0,
		Control:    r.Control, critical: op.Critical, schedule: op.Schedule, age: age{since: time.Now()},
	}
	j.zone, _ = zone.Load(op.Schedule.Zone) // Validate and Start refuse an unknown one
	if len(j.ID) > proto.MaxNameBytes {
		j.ID = ""
	}
	return j
}

func (j *job) isChange() bool { return j.traits.Access == Changes }

// ownsOutcome reports whether the job is a change whose outcome is its own, and so is worth remembering.
func (j *job) ownsOutcome() bool { return j.isChange() && j.ending != refused && j.ending != repeated }

// willChange reports whether the job is a change that has not ended.
func (j *job) willChange() bool { return j.isChange() && (j.state.pending() || j.permitted()) }

// permitted reports whether the job is changing the device, or is completing its result after that.
func (j *job) permitted() bool {
	return j.state == changing || j.state == resuming || j.state == finishing && j.ending == changed
}

// urgent reports whether the job goes ahead of those that came before it.
func (j *job) urgent() bool { return j.critical || j.schedule.Force || j.permitted() }

// needsDevice reports whether the job must have the device for its next turn.
func (j *job) needsDevice() bool {
	_, finishes := j.handler.(Finisher)
	return j.traits.Access != Concurrent && (finishes || j.state != concluded)
}

func (j *job) event(typ proto.EventType, message string) proto.Event {
	return proto.Event{Type: typ, Operation: j.Number, Kind: j.traits.Kind, ID: j.ID, Front: j.Front, Message: message}
}
