package agent

import (
	"context"
	"math"
	"slices"

	"sm-agent/fsstate"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

// Port is a front's way in and out of the engine: requests go in by Submit, and
// their reports come out, in order, by Deliver.
type Port struct {
	engine *Engine
	name   string
	outbox []entry
	others chan struct{}
	// inOrder is set by KeepOrder.
	inOrder bool
	// judged is the job whose binary is on trial. It is owed, but not this run's to do.
	judged *job
}

// entry is a report that is yet to be delivered. A final one is on disk.
type entry struct {
	job   *job
	final bool
	// receipt is for Request.Receipt.
	receipt bool
}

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
	if e.ports[name] == nil {
		e.ports[name] = &Port{engine: e, name: name, others: make(chan struct{}, 1)}
	}
	return e.ports[name]
}

// HasPort reports whether a front has taken the port of that name.
func (e *Engine) HasPort(name string) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.ports[name] != nil
}

// ChangedByOthers receives when an operation of another port has changed the
// software, so that this port's receiver no longer has the true list.
func (p *Port) ChangedByOthers() <-chan struct{} { return p.others }

// KeepOrder is for a protocol whose statuses carry no id: the reports of a change
// are held back until each earlier change has had its last. Call it before Start.
func (p *Port) KeepOrder() { p.inOrder = true }

// nextLocked returns the place in the outbox of the report to deliver, or -1.
func (p *Port) nextLocked() int {
	oldest := int64(math.MaxInt64)
	if p.inOrder {
		for j := range p.owedLocked {
			if j.kind != proto.KindList {
				oldest = min(oldest, j.number)
			}
		}
	}
	return slices.IndexFunc(p.outbox, func(e entry) bool { return e.job.kind == proto.KindList || e.job.number <= oldest })
}

// owedLocked yields the port's jobs whose final report has not been delivered.
func (p *Port) owedLocked(yield func(*job) bool) {
	if p.judged != nil && !yield(p.judged) {
		return
	}
	for _, entry := range p.outbox {
		if entry.final && !yield(entry.job) {
			return
		}
	}
	for _, j := range p.engine.jobs {
		if j.port == p && !yield(j) {
			return
		}
	}
}

// Owed returns the ids of the port's operations whose final report has not been delivered.
func (p *Port) Owed() []proto.ID {
	p.engine.mu.Lock()
	defer p.engine.mu.Unlock()
	ids := make([]proto.ID, 0, len(p.outbox)+len(p.engine.jobs))
	for j := range p.owedLocked {
		ids = append(ids, j.id)
	}
	return ids
}

// Deliver gives each report to send, until send fails or ctx ends. A report
// that was not sent is the first at the next call. Calls must not overlap.
func (p *Port) Deliver(ctx context.Context, send Sender) error {
	return p.deliver(ctx, send, func() bool { return false })
}

// CatchUp is Deliver for the start of a connection. It returns once the plugins
// are known, and all that an earlier run left unfinished or unsent is reported.
func (p *Port) CatchUp(ctx context.Context, send Sender) error {
	e := p.engine
	return p.deliver(ctx, send, func() bool {
		return e.plugins != nil && !slices.ContainsFunc(e.jobs, func(j *job) bool { return j.port == p && j.interrupted })
	})
}

func (p *Port) deliver(ctx context.Context, send Sender, enough func() bool) error {
	e := p.engine
	for ctx.Err() == nil {
		var next entry
		var record *fsstate.Record
		var report Report
		err := e.await(ctx, func() bool {
			place := p.nextLocked()
			if place < 0 {
				return enough()
			}
			if next = p.outbox[place]; next.final || next.job.hasContext {
				record = e.loadLocked(next.job)
			} else {
				record = &fsstate.Record{Operation: proto.Operation{Kind: next.job.kind, ID: next.job.id}}
			}
			report = Report{
				Number: next.job.number, Operation: record.Operation, Context: record.Context,
				Announced: next.job.announced, Interrupted: next.job.interrupted,
			}
			return true
		})
		if record == nil {
			return err
		}
		if report.Result.Status = proto.Executing; next.final {
			report.Result = record.Result
		} else if next.receipt {
			report.Result.Status = proto.Scheduled
		}
		report.Operation.Groups = nil
		err = send(ctx, &report)
		if record.Close(); err != nil {
			return err
		}
		e.update(func() { p.deliveredLocked(next) })
	}
	return context.Cause(ctx)
}

func (p *Port) deliveredLocked(sent entry) {
	place := slices.Index(p.outbox, sent)
	p.outbox = slices.Delete(p.outbox, place, place+1)
	if !sent.final {
		sent.job.announced = !sent.receipt
		return
	}
	digest := sent.job.digest
	if digest == "" && sent.job.memorable {
		digest = "0" // it is only ever asked for by its number
	}
	if err := p.engine.cfg.Store.Retire(sent.job.number, digest, sent.job.held); err != nil {
		logx.Warnf("a delivered result may be sent again after a restart: %v", err)
	}
}

// Flush waits until every report that is ready has been delivered.
func (e *Engine) Flush(ctx context.Context) error {
	return e.await(ctx, func() bool {
		for _, p := range e.ports {
			if p.nextLocked() >= 0 {
				return false
			}
		}
		return true
	})
}

// loadLocked returns a job's record, which the caller must close. If the file
// has gone bad under a running agent, the requester is still told what is known.
func (e *Engine) loadLocked(j *job) *fsstate.Record {
	if j.held != nil {
		held := *j.held
		return &held
	}
	record, err := e.cfg.Store.Load(j.number)
	if err == nil {
		return record
	}
	lost := proto.Failure("The operation's record could not be read: " + err.Error())
	if j.status == proto.Successful {
		lost = proto.Result{Status: proto.Successful}
	}
	return &fsstate.Record{
		Number: j.number, Front: j.port.name, Phase: fsstate.Done,
		Operation: proto.Operation{Kind: j.kind, ID: j.id}, Result: lost,
	}
}

// finishLocked turns a job's record into its result, and queues the report.
func (e *Engine) finishLocked(j *job, record *fsstate.Record, result proto.Result) {
	result.Untouched = result.Status == proto.Failed && !j.committed && !j.interrupted
	done := &fsstate.Record{
		Number: record.Number, Front: record.Front, Phase: fsstate.Done, Context: record.Context, Digest: j.digest,
		Operation: proto.Operation{Kind: j.kind, ID: record.Operation.ID, DryRun: record.Operation.DryRun},
		Result:    result,
	}
	if j.held = nil; !e.cfg.Store.SaveResult(done, j.committed) {
		j.held = done
	}
	j.number, j.stage, j.status, j.verdict = done.Number, finished, result.Status, nil
	e.removeLocked(j)
	j.port.outbox = append(j.port.outbox, entry{job: j, final: true})
	for _, other := range e.ports {
		if other != j.port && (j.committed || j.interrupted) && j.kind != proto.KindRestart && len(other.others) == 0 {
			other.others <- struct{}{}
		}
	}

	typ := proto.OperationSucceeded
	if result.Status == proto.Failed {
		typ = proto.OperationFailed
	}
	e.cfg.Observe(j.event(typ, result.Reason))
}
