package engine

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"sm-agent/fsstate"
	"sm-agent/internal/logx"
	"sm-agent/internal/text"
	"sm-agent/internal/zone"
	"sm-agent/proto"
)

const (
	// MaxQueued is how many operations may be unfinished at once. For a change, only changes count.
	MaxQueued = 1000
	// maxUnsent bounds the reports of a front that takes requests faster than it can answer them.
	maxUnsent = 10_000
)

// Reasons for which Submit drops a request without a report.
var (
	ErrDuplicate = errors.New("the same request is in progress, and will be answered once")
	ErrBusy      = errors.New("another update is in progress")
	errBacklog   = errors.New("too many results are waiting to be sent")
	errTooOld    = errors.New("it is a copy of a request that may have been run, and whose result is no longer known")
)

// Request is an operation, and how its front wants it treated.
type Request struct {
	Operation proto.Operation
	// Invalid says why the request could not be read. It is then only reported as failed.
	Invalid error
	// Context is stored with the operation, and comes back in each Report.
	Context []byte
	// IgnoreIfBusy drops an update or sync, unless it is critical, while another
	// from this port is in progress. One that only waits is not in progress.
	IgnoreIfBusy bool
	// Local is for requesters on the device itself. They may give file:// URLs,
	// and need no release in manual mode.
	Local bool
	// Again says that the network, and not the requester, may be repeating it. It is then
	// a repeat however old it is, and only its result is sent: "executing" would read as a new start.
	Again bool
	// Stale says, beside Again, that a new request would have come by another way too.
	// It is dropped if the request log does not go back far enough to show that it is new.
	Stale bool
	// Packet is the one that brought the request, for a front that needs it back from Seen.
	Packet uint16
	// Receipt asks for a report of proto.Scheduled once the request is recorded.
	Receipt bool
	// Begun says that some agent has taken the request up before. A change is then
	// never run: it gets its earlier result if that is known, and otherwise fails.
	Begun bool
	// Numbered, if set, is given the operation's number before any report of it can be
	// delivered. It must be quick, and must not call the engine.
	Numbered func(int64)
}

// Submit records a request, and returns its number. Unless there is an error,
// a final Report will follow, whatever happens, so the request may be
// acknowledged to its sender. With ErrDuplicate, the number is that of the first.
func (p *Port) Submit(req Request) (number int64, err error) {
	e := p.engine
	record := &fsstate.Record{Front: p.name, Operation: req.Operation, Context: req.Context, Packet: req.Packet}
	record.Local, record.MayDownload = req.Local, req.Local
	if now, set := e.cfg.Clock(); set {
		record.Received = now.Unix()
	}
	j := e.newJob(p, record)
	j.unsaved, j.age.dated = record, record.Received != 0
	invalid := e.validateRequest(&req)
	if invalid == nil && j.isLogged() {
		j.Digest = digest(p.name, &req.Operation)
	}

	e.update(func() {
		j.Session = e.requestsLocked().Session(p.name)
		record.Digest, record.Session = j.Digest, j.Session
		switch {
		case len(p.outbox)+len(e.unstored) >= maxUnsent:
			err = errBacklog
		case invalid != nil:
			e.refuseLocked(j, "Invalid request: "+invalid.Error())
		default:
			j, err = p.acceptLocked(j, &req)
		}
		if number = j.Number; req.Numbered != nil {
			req.Numbered(number)
		}
	})
	return number, err
}

// Validate says why Submit would refuse an operation that comes from the device itself.
func (e *Engine) Validate(op *proto.Operation) error {
	handler := e.handler(op.Kind)
	if handler == nil {
		return unknownKind(op.Kind)
	} else if _, err := zone.Load(op.Schedule.Zone); err != nil {
		return fmt.Errorf("schedule.timezone: %w", err)
	} else if err := op.Validate(); err != nil {
		return err
	}
	return handler.Validate(op)
}

func (e *Engine) validateRequest(req *Request) error {
	if req.Invalid != nil {
		return req.Invalid
	} else if err := e.Validate(&req.Operation); err != nil {
		return err
	}
	for _, m := range req.Operation.Modules() {
		if err := checkOrigin(m.File, req.Local); err != nil {
			return fmt.Errorf("url of %s: %w", m.Name, err)
		}
	}
	return nil
}

func unknownKind(kind proto.Kind) error {
	return fmt.Errorf("unknown kind of operation %s", text.Quote(string(kind)))
}

func checkOrigin(file *proto.File, local bool) error {
	onDevice := func(url string) bool { return strings.HasPrefix(strings.ToLower(url), "file:") }
	if file != nil && !local && (onDevice(file.URL) || onDevice(file.SignatureURL())) {
		return errors.New("a file on the device can only be named by a request made on the device")
	}
	return nil
}

// digest is the same for a change that is sent twice, in every release. A token
// is left out, because a sender may renew it for the second try.
func digest(front string, op *proto.Operation) string {
	h := sha256.New()
	fmt.Fprintf(h, "%q %q %q %t\n%s", front, op.Kind, op.ID, op.Prune, op.Params)
	for typ, m := range op.Modules() {
		fmt.Fprintf(h, "%q %q %q %q\n", typ, m.Name, m.Version, m.Action)
		if m.File != nil {
			fmt.Fprintf(h, "%q %q %d %q\n", m.File.URL, m.File.SHA256, m.File.Size, m.File.Signature)
		}
	}
	return hex.EncodeToString(h.Sum(nil)[:16])
}

// acceptLocked decides what becomes of a valid request. It returns the job that answers it.
func (p *Port) acceptLocked(j *job, req *Request) (*job, error) {
	e := p.engine
	first, earlier, err := p.earlierLocked(j, req)
	switch {
	case err != nil:
		return j, err
	case first != nil:
		p.arrivedAgainLocked(j)
		return first, ErrDuplicate
	case earlier != nil:
		logx.Infof("%v has been run before: it is answered, and not run again", &req.Operation)
		p.arrivedAgainLocked(j)
		e.repeatLocked(j, req, *earlier)
	case req.Begun && j.isChange():
		e.refuseLocked(j, "The operation was begun earlier, and this agent has no record of it: its outcome is unknown")
	case req.IgnoreIfBusy && j.isChange() && j.traits.Software && !j.critical && p.busyLocked():
		return j, ErrBusy
	case e.fullLocked(j.isChange()):
		e.refuseLocked(j, fmt.Sprintf("The queue is at its limit of %d operations", MaxQueued))
	default:
		e.recordNewLocked(j, req)
	}
	return j, nil
}

// busyLocked reports whether the port has a change of software in progress.
func (p *Port) busyLocked() bool {
	return slices.ContainsFunc(p.engine.queue, func(j *job) bool {
		onTrial := j.state == resuming && j.phase != fsstate.Running
		return j.port == p && j.traits.Software && j.willChange() && !onTrial && (j.task != nil || p.engine.obstacleLocked(j).cause == noObstacle)
	})
}

// fullLocked keeps reads from crowding out changes.
func (e *Engine) fullLocked(forChange bool) bool {
	count := 0
	for _, j := range e.queue {
		if !forChange || j.willChange() {
			count++
		}
	}
	return count >= MaxQueued
}

func (e *Engine) recordNewLocked(j *job, req *Request) {
	record := j.unsaved
	e.enqueueLocked(j)
	if record.Phase = fsstate.Queued; e.nextLocked(nil) == j {
		record.Phase = e.preparingPhaseLocked(j) // it begins at once, so save the flash a write
	}
	err := e.cfg.Store.Save(record)
	j.Number = record.Number
	j.noteWrite(record.Phase, err)
	switch {
	case err == nil:
		j.unsaved = nil
	case j.isChange():
		e.refuseLocked(j, text.Capitalise(NotRecorded(err).Error()))
		return
	} // a read can do without a record
	if j.isLogged() {
		e.requestsLocked().Note(j.Entry)
	}
	if record.Phase == fsstate.Queued {
		e.cfg.Observe(j.event(proto.OperationQueued, ""))
	}
	if req.Receipt {
		j.port.outbox = append(j.port.outbox, report{j, proto.Scheduled})
	}
}

// repeatLocked answers a request with an earlier result. Its record holds that result
// and not the request, so the decision is as durable as the request.
func (e *Engine) repeatLocked(j *job, req *Request, earlier proto.Result) {
	e.concludeLocked(j, repeated, proto.Result{
		Status: earlier.Status, Reason: earlier.Reason, Failures: earlier.Failures, Effects: earlier.Effects,
		Data: earlier.Data, Untouched: earlier.Untouched,
	})
	_ = e.saveOutcomeLocked(j) // a repeat that is lost is only not answered twice
	if req.Receipt {
		j.port.outbox = append(j.port.outbox, report{j, proto.Scheduled})
	}
	if !req.Again {
		e.announceLocked(j)
	}
	if e.fullLocked(false) {
		e.completeLocked(j, j.result)
	} else {
		e.enqueueLocked(j)
	}
}

// refuseLocked ends a request that was never begun. The same request may come again.
func (e *Engine) refuseLocked(j *job, reason string) {
	e.concludeLocked(j, refused, proto.Failure(reason))
	if e.completeLocked(j, j.result); j.isLogged() {
		entry := j.Entry
		entry.Digest = ""
		e.requestsLocked().Note(entry)
	}
}
