package engine

import (
	"slices"
	"strings"

	"sm-agent/agent/internal/requestlog"
	"sm-agent/fsstate"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

// Sighting is what the request log knew of a change at one moment.
type Sighting struct {
	ID     proto.ID
	Number int64
	// Status is that of its result, once that has been delivered.
	Status proto.Status
	// Pending says that its final report has yet to be delivered.
	Pending bool
	// Withdrawn says that Withdraw has been called for it.
	Withdrawn bool
	// Packet is Request.Packet. With EarlierSession, NewSession has been called since, and it is 0.
	Packet         uint16
	EarlierSession bool
}

// Seen returns what the request log has on the port's changes whose id starts with prefix, oldest first.
// A change is there once for each packet that brought it, and the last sighting is the latest.
func (p *Port) Seen(prefix string) (seen []Sighting) {
	p.engine.mu.Lock()
	defer p.engine.mu.Unlock()
	log := p.engine.requestsLocked()
	for e := range log.Entries(p.name, strings.Trim(string(proto.TextID(prefix)), `"`)) {
		if !strings.HasPrefix(e.ID.Text(), prefix) {
			continue
		}
		s := Sighting{ID: e.ID, Number: e.Number, Status: e.Status, Withdrawn: e.Withdrawn, EarlierSession: e.Session != log.Session(p.name)}
		if !s.EarlierSession {
			s.Packet = e.Packet
		}
		for j := range p.pendingLocked {
			s.Pending = s.Pending || j.ID == e.ID
		}
		seen = append(seen, s)
	}
	return seen
}

// NewSession says that the broker has lost the front's session, and numbers its packets anew.
func (p *Port) NewSession() {
	p.engine.update(func() { p.engine.requestsLocked().NewSession(p.name) })
}

// Withdraw says that a requester wants no more reports of a request, across restarts too,
// until it is submitted again. A change is cancelled unless it has begun to change the device.
// Anything else is dropped.
func (p *Port) Withdraw(id proto.ID) {
	e := p.engine
	e.update(func() {
		if entry, found := p.lastEntryLocked(string(id)); found && !entry.Withdrawn {
			if session := e.requestsLocked().Session(p.name); entry.Session != session {
				entry.Packet, entry.Session = 0, session
			}
			entry.Withdrawn = true
			p.markLocked(entry)
		}
		for _, j := range slices.Collect(p.pendingLocked) {
			switch {
			case j.ID != id:
			case !j.isChange():
				e.dropLocked(j)
			case j.state.pending():
				_ = e.cancelLocked(j, cancelledOnRequest) // a later start finds it withdrawn
			case j.permitted():
				logx.Infof("%s: operation %d was withdrawn too late, and goes on", p.name, j.Number)
			}
		}
	})
}

// Abandon drops an operation whose requester has gone, unless it is a change.
func (p *Port) Abandon(number int64) {
	p.engine.update(func() {
		if j := p.engine.findLocked(number); j != nil && j.port == p && !j.isChange() {
			p.engine.dropLocked(j)
		}
	})
}

// dropLocked ends a job that changes nothing, with no more reports.
func (e *Engine) dropLocked(j *job) {
	if j.Withdrawn = true; !j.state.allows(drop) {
		return // it has its result
	}
	if j.state != queued {
		e.cfg.Observe(j.event(proto.OperationFailed, "Nobody waits for its result"))
	}
	if j.move(drop); j.task != nil {
		j.task.cancel(errEnded)
	}
	e.dequeueLocked(j)
	e.deliveredLocked(j)
}

// MirrorTo has the request log keep a note that the first release reads. Call it before Start.
func MirrorTo(p *Port, note requestlog.Note) { p.note = note }

// isLogged reports whether the request log keeps the job. One with no id cannot be told again.
func (j *job) isLogged() bool { return j.isChange() && j.ID != "" }

// requestsLocked returns the request log, which Start opens.
func (e *Engine) requestsLocked() *requestlog.Log {
	if e.log == nil {
		e.log = requestlog.Open(e.cfg.Store, nil)
	}
	return e.log
}

// lastEntryLocked looks a request up by its id or its digest.
func (p *Port) lastEntryLocked(key string) (last requestlog.Entry, found bool) {
	for entry := range p.engine.requestsLocked().Entries(p.name, key) {
		if string(entry.ID) == key || entry.Digest == key && key != "" {
			last, found = entry, true
		}
	}
	return last, found
}

// earlierLocked looks for the request that a job repeats. It returns that job if
// it has no result yet, or else its result, or neither.
func (p *Port) earlierLocked(j *job, req *Request) (first *job, result *proto.Result, err error) {
	e := p.engine
	if j.Digest == "" {
		return nil, nil, nil
	}
	for other := range p.jobsLocked {
		switch {
		case other.Digest != j.Digest, other.ending == repeated:
		case other.state == unsent, other.state == delivered:
			return nil, resultOf(e.recordLocked(other)), nil
		default:
			return other, nil, nil
		}
	}
	if record := e.cfg.Store.Recall(j.Digest); record != nil {
		return nil, resultOf(record), nil
	} else if !req.Again && !req.Begun {
		return nil, nil, nil
	}
	entry, found := p.lastEntryLocked(j.Digest)
	switch {
	case entry.Status == proto.Successful, entry.Status == proto.Failed:
		return nil, requestlog.ResultOf(entry.Status), nil
	case found && !req.Begun, req.Stale && e.requestsLocked().Partial():
		return nil, nil, errTooOld
	}
	return nil, nil, nil
}

func resultOf(record *fsstate.Record) *proto.Result {
	record.Close()
	return &record.Result
}

// arrivedAgainLocked logs the packet of a repeat, and that its requester is there again.
func (p *Port) arrivedAgainLocked(j *job) {
	entry, found := p.lastEntryLocked(j.Digest)
	if found && (entry.Withdrawn || j.Packet != 0 && (entry.Packet != j.Packet || entry.Session != j.Session)) {
		if entry.Withdrawn = false; j.Packet != 0 {
			entry.Packet, entry.Session = j.Packet, j.Session
		}
		p.markLocked(entry)
	}
}

// markLocked logs news of a request, and gives it to that request's jobs.
func (p *Port) markLocked(entry requestlog.Entry) {
	p.engine.requestsLocked().Write(entry)
	p.applyMarksLocked(entry)
}

func (p *Port) applyMarksLocked(entry requestlog.Entry) {
	for j := range p.jobsLocked {
		if j.ID == entry.ID {
			j.Packet, j.Session, j.Withdrawn = entry.Packet, entry.Session, entry.Withdrawn
		}
	}
}
