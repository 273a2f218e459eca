package agent

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"sm-agent/fsstate"
	"sm-agent/internal/logx"
	"sm-agent/internal/zone"
	"sm-agent/proto"
)

const (
	// MaxQueued is how many operations may be unfinished at once.
	MaxQueued = 1000
	// maxUnsent bounds the reports of a front that takes requests faster than
	// it can answer them.
	maxUnsent = 10_000
)

// Reasons for which Submit drops a request without a report.
var (
	ErrDuplicate = errors.New("the same request is in progress, and will be answered once")
	ErrBusy      = errors.New("another update is in progress")
	errBacklog   = errors.New("too many results are waiting to be sent")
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
	// Again says that the network, and not the requester, may be repeating it. If it
	// has ended, only its result is sent: "executing" would read as a new start.
	Again bool
	// Receipt asks for a report of proto.Scheduled once the request is recorded.
	Receipt bool
	// Begun says that some agent has taken the request up before. A change is then
	// never run: it gets its earlier result if that is known, and otherwise fails.
	Begun bool
}

// Submit records a request, and returns its number. Unless there is an error,
// a final Report will follow, whatever happens, so the request may be
// acknowledged to its sender. With ErrDuplicate, the number is that of the first.
func (p *Port) Submit(req Request) (number int64, err error) {
	record := &fsstate.Record{Front: p.name, Phase: fsstate.Queued, Operation: req.Operation, Context: req.Context}
	invalid := req.Invalid
	if invalid == nil {
		invalid = req.validate()
	}
	if invalid == nil {
		record.Digest = digest(record)
	}
	if record.Operation.Changes() {
		record.Local, record.MayDownload = req.Local, req.Local
		if now, set := p.engine.cfg.Clock(); set {
			record.Received = now.Unix()
		}
	}
	p.engine.update(func() {
		switch {
		case len(p.outbox) >= maxUnsent:
			err = errBacklog
		case invalid != nil:
			p.refuseLocked(record, "Invalid request: "+invalid.Error())
		default:
			err = p.acceptLocked(record, &req)
		}
	})
	return record.Number, err
}

func (req *Request) validate() error {
	if _, err := zone.Load(req.Operation.Schedule.Zone); err != nil {
		return fmt.Errorf("schedule.timezone: %w", err)
	}
	if err := req.Operation.Validate(); err != nil || req.Local {
		return err
	}
	for _, m := range modules(req.Operation.Groups) {
		if m.File != nil && (isLocal(m.File.URL) || isLocal(m.File.SignatureURL())) {
			return fmt.Errorf("url of %s: a file on the device can only be named by a request made on the device", m.Name)
		}
	}
	return nil
}

func isLocal(url string) bool { return strings.HasPrefix(strings.ToLower(url), "file:") }

// digest is the same for a change that is sent twice. A token is left out,
// because a sender may renew it for the second try.
func digest(r *fsstate.Record) string {
	op := &r.Operation
	if !op.Changes() || op.ID == "" {
		return ""
	}
	h := sha256.New()
	fmt.Fprintf(h, "%q %q %q %t\n", r.Front, op.Kind, op.ID, op.Prune)
	for typ, m := range modules(op.Groups) {
		fmt.Fprintf(h, "%q %q %q %q\n", typ, m.Name, m.Version, m.Action)
		if m.File != nil {
			fmt.Fprintf(h, "%q %q %d %q\n", m.File.URL, m.File.SHA256, m.File.Size, m.File.Signature)
		}
	}
	return hex.EncodeToString(h.Sum(nil)[:16])
}

func (p *Port) acceptLocked(record *fsstate.Record, req *Request) error {
	e := p.engine
	for j := range p.owedLocked {
		if j.stage != finished && j.digest == record.Digest && j.digest != "" {
			record.Number = j.number
			return ErrDuplicate
		}
	}
	j := newJob(p, record)
	j.dated = record.Received != 0
	if p.recallLocked(j); req.Begun && j.changes {
		p.refuseLocked(record, "The operation was begun earlier, and this agent has no record of it: its outcome is unknown")
		return nil
	}
	j.begun = req.Again && j.verdict != nil
	inProgress := func(o *job) bool { return o.port == p && o.installs() && (!o.idle() || e.obstacleLocked(o) == "") }
	if req.IgnoreIfBusy && j.installs() && !j.critical && slices.ContainsFunc(e.jobs, inProgress) {
		return ErrBusy
	}
	if len(e.jobs) >= MaxQueued {
		p.refuseLocked(record, fmt.Sprintf("The queue is at its limit of %d operations", MaxQueued))
		return nil
	}

	e.enqueueLocked(j)
	if j.verdict == nil && e.nextLocked() == j {
		record.Phase = fsstate.Running // it starts at once, so spare the flash a write
	}
	err := e.cfg.Store.Save(record)
	j.number = record.Number
	switch {
	case err != nil && j.changes:
		e.removeLocked(j)
		p.refuseLocked(record, notRecorded(err))
		return nil
	case err != nil:
		j.held = record // it changes nothing, so it can do without
	case record.Phase == fsstate.Queued:
		e.cfg.Observe(j.event(proto.OperationQueued, ""))
	}
	if req.Receipt {
		p.outbox = append(p.outbox, entry{job: j, receipt: true})
	}
	return nil
}

func notRecorded(err error) string {
	return "Nothing was changed, because the operation could not be recorded: " + err.Error()
}

// recallLocked settles a job that repeats one that has ended.
func (p *Port) recallLocked(j *job) {
	if j.digest == "" {
		return
	}
	earlier := p.engine.cfg.Store.Recall(j.digest)
	for _, entry := range p.outbox {
		if entry.final && entry.job.digest == j.digest {
			earlier = p.engine.loadLocked(entry.job)
			defer earlier.Close()
			break
		}
	}
	if earlier != nil {
		logx.Infof("%v has been run before: it is answered, and not run again", &earlier.Operation)
		j.settle(proto.Result{Status: earlier.Result.Status, Reason: earlier.Result.Reason, Failures: earlier.Result.Failures})
		j.digest, j.memorable = "", false
	}
}

// refuseLocked ends a request that was never begun. The same request may come again.
func (p *Port) refuseLocked(record *fsstate.Record, reason string) {
	record.Digest = ""
	j := newJob(p, record)
	j.memorable = false
	p.engine.finishLocked(j, record, proto.Failure(reason))
}
