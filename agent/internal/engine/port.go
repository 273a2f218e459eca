package engine

import (
	"context"
	"math"
	"slices"

	"sm-agent/agent/internal/requestlog"
	"sm-agent/proto"
)

// Port is a front's way in and out of the engine: requests go in by Submit, and
// their reports come out, in order, by Deliver.
type Port struct {
	engine          *Engine
	name            string
	outbox          []report
	changedByOthers chan struct{}

	// The front sets these before Start.
	keepsOrder, keepsUnchanged bool
	note                       requestlog.Note
}

// report is a status that is yet to be delivered. A final one is on disk.
type report struct {
	job    *job
	status proto.Status
}

func (r report) final() bool { return r.status != proto.Scheduled && r.status != proto.Executing }

// Report is a status of an operation, for its requester.
type Report struct {
	Number int64
	// Operation has its Kind and ID. Its groups may be left out.
	Operation proto.Operation
	Context   []byte
	Result    proto.Result
	// Announced says that this run of the agent has delivered "executing" for
	// the operation. A refused request never gets that far.
	Announced bool
	// Interrupted says that the outcome was found at this start, because an
	// earlier run ended in the middle of the operation.
	Interrupted bool
}

// Sender delivers a report. It returns nil only when the receiver has it, or
// never can. The report is not valid afterwards.
type Sender func(context.Context, *Report) error

// Port returns the port of a front. The name is stored with its operations, so
// it must stay the same from release to release.
func (e *Engine) Port(name string) *Port {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.portLocked(name) == nil {
		e.ports = append(e.ports, &Port{engine: e, name: name, changedByOthers: make(chan struct{}, 1)})
	}
	return e.portLocked(name)
}

// HasPort reports whether a front has taken the port of that name.
func (e *Engine) HasPort(name string) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.portLocked(name) != nil
}

func (e *Engine) portLocked(name string) *Port {
	if i := slices.IndexFunc(e.ports, func(p *Port) bool { return p.name == name }); i >= 0 {
		return e.ports[i]
	}
	return nil
}

// ChangedByOthers receives when an operation of another port has changed the
// software, so that this port's receiver no longer has the true list.
func (p *Port) ChangedByOthers() <-chan struct{} { return p.changedByOthers }

// KeepOrder is for a protocol whose statuses carry no id: the reports of a change
// are held back until each earlier change has had its last. Call it before Start.
func (p *Port) KeepOrder() { p.keepsOrder = true }

// KeepUnchanged has a change go on after a restart of the agent, if it had not begun
// to change the device. Otherwise it fails as interrupted. Call it before Start.
func (p *Port) KeepUnchanged() { p.keepsUnchanged = true }

// jobsLocked yields all the jobs of the port that the engine still has.
func (p *Port) jobsLocked(yield func(*job) bool) {
	for _, r := range p.outbox {
		if r.final() && !yield(r.job) {
			return
		}
	}
	for _, jobs := range [...][]*job{p.engine.unstored, p.engine.queue} {
		for _, j := range jobs {
			if j.port == p && !yield(j) {
				return
			}
		}
	}
}

// pendingLocked yields those whose final report has not been delivered.
func (p *Port) pendingLocked(yield func(*job) bool) {
	p.jobsLocked(func(j *job) bool { return j.state == delivered || yield(j) })
}

// Owed returns the ids of the port's operations whose final report has not been delivered.
func (p *Port) Owed() (ids []proto.ID) {
	p.engine.mu.Lock()
	defer p.engine.mu.Unlock()
	for j := range p.pendingLocked {
		ids = append(ids, j.ID)
	}
	return ids
}

// nextLocked returns the place in the outbox of the report to deliver, or -1.
func (p *Port) nextLocked() int {
	oldest := int64(math.MaxInt64)
	if p.keepsOrder {
		for j := range p.pendingLocked {
			if j.isChange() {
				oldest = min(oldest, j.Number)
			}
		}
	}
	return slices.IndexFunc(p.outbox, func(r report) bool { return !r.job.isChange() || r.job.Number <= oldest })
}

// Deliver gives each report to send, until send fails or ctx ends. A report
// that was not sent is the first at the next call. Calls must not overlap.
func (p *Port) Deliver(ctx context.Context, send Sender) error {
	return p.deliver(ctx, send, func() bool { return false })
}

// CatchUp is Deliver for the start of a connection. It returns once the engine
// runs, and all that an earlier run left unfinished or unsent is reported.
func (p *Port) CatchUp(ctx context.Context, send Sender) error {
	e := p.engine
	return p.deliver(ctx, send, func() bool {
		return e.running != nil && !slices.ContainsFunc(e.queue, func(j *job) bool { return j.port == p && j.interrupted && j.state != onTrial })
	})
}

func (p *Port) deliver(ctx context.Context, send Sender, enough func() bool) error {
	e := p.engine
	for ctx.Err() == nil {
		var next report
		var out *Report
		closeRecord := func() {}
		err := e.await(ctx, func() bool {
			place := p.nextLocked()
			if place < 0 {
				return enough()
			}
			if next = p.outbox[place]; !next.job.Withdrawn {
				out, closeRecord = e.reportLocked(next)
			}
			return true
		})
		if out != nil {
			err = send(ctx, out)
		}
		if closeRecord(); err != nil || next.job == nil {
			return err
		}
		e.update(func() { p.sentLocked(next) })
	}
	return context.Cause(ctx)
}

// reportLocked makes a report. Its list is in a file, which stays open until closeRecord.
func (e *Engine) reportLocked(r report) (out *Report, closeRecord func()) {
	j := r.job
	out = &Report{
		Number: j.Number, Operation: proto.Operation{Kind: j.traits.Kind, ID: j.ID}, Result: proto.Result{Status: r.status},
		Announced: j.announced, Interrupted: j.interrupted,
	}
	if !r.final() && !j.hasContext {
		return out, func() {}
	}
	record := e.recordLocked(j)
	if out.Operation, out.Context = record.Operation, record.Context; r.final() {
		out.Result = record.Result
	}
	out.Operation.Groups = nil
	return out, record.Close
}

func (p *Port) sentLocked(r report) {
	place := slices.Index(p.outbox, r)
	if p.outbox = slices.Delete(p.outbox, place, place+1); !r.final() {
		r.job.announced = r.status == proto.Executing
		return
	}
	r.job.move(deliver)
	p.engine.deliveredLocked(r.job)
}

// Flush waits until every report that is ready has been delivered.
func (e *Engine) Flush(ctx context.Context) error {
	e.update(e.retryWritesLocked)
	return e.await(ctx, func() bool {
		return !slices.ContainsFunc(e.ports, func(p *Port) bool { return p.nextLocked() >= 0 })
	})
}
