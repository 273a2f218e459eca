package simulation

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"sm-agent/agent"
	"sm-agent/fsstate"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// rule is a promise of the engine.
type rule string

// The rules.
const (
	oneOutcome      rule = "each request has one outcome"
	isAnswered      rule = "each accepted request is answered, and its record then goes"
	trueSuccess     rule = "a success means that all was done"
	trueSync        rule = "a successful sync has reached its goal"
	trueUntouched   rule = "a failure that claims to have changed nothing has changed nothing"
	failureHasCause rule = "a failure has a cause"
	unknownFails    rule = "a record of an unknown kind fails, naming the kind"
	runsOnce        rule = "a request never runs again"
	keepsOrder      rule = "changes keep their order"
	obeysCancel     rule = "no install begins after a cancel"
	obeysHold       rule = "no install begins during a hold"
	obeysWindow     rule = "no install begins outside its window"
	obeysRelease    rule = "no install begins without the release that it needs"
	roomForChanges  rule = "reads never crowd out changes"
	oneAtATime      rule = "one operation uses the device at a time"
	runsBeside      rule = "a concurrent kind does not wait for an install"
	staysSilent     rule = "a withdrawn request gets no more reports"
	notIgnored      rule = "a request is only ignored as documented"
)

// exception is a documented case in which a rule does not hold.
type exception string

// The exceptions. A test checks that the histories come across all but the rare staleIsIgnored.
const (
	criticalGoesAhead exception = "a critical update goes ahead, and over the device's timetable"
	forcedGoesAhead   exception = "a forced update goes ahead, and over the device's timetable"
	busyIsIgnored     exception = "with on-busy = ignore, an update during another gets no answer"
	resumeRepeats     exception = "with on-interrupt = resume, the interrupted module is applied again"
	topicIsReused     exception = "a topic that is cleared and used again holds a new command, whatever its content"
	staleIsIgnored    exception = "a retained request that the log cannot show to be new is ignored"
	refusalIsNotFinal exception = "a request that could not be recorded is refused, and may come again"
)

var exceptions = []exception{criticalGoesAhead, forcedGoesAhead, busyIsIgnored, resumeRepeats, topicIsReused, refusalIsNotFinal}

type violation struct {
	rule   rule
	detail string
}

// model sees only what the requesters and the plugins see, and the engine's status.
type model struct {
	requests []*request
	changes  int
	// open are the requests that have been sent, and may yet fail.
	open     []*request
	attempts map[int64]*attempt // by the engine's number
	holds    map[string]bool
	// acceptances counts the changes that the engine took. overtakers are those that began, the latest last.
	acceptances int
	overtakers  []*request
	// current is the request that is changing the device.
	current   *attempt
	inUse     bool
	runs      int // of the agent
	outcomes  int
	failures  int // of the disk, as last seen
	excused   map[exception]int
	violation *violation
}

// attempt is one operation of the engine: a request, or a copy of one.
type attempt struct {
	*request
	number int64
	id     proto.ID
	how    delivery
	// busy and failuresBefore are as they were when it was submitted.
	busy           bool
	failuresBefore int
	// place is its turn among the changes.
	place int
	// refusable says that the disk failed as it was submitted, before the request had an outcome.
	refusable, refused bool
	released           bool
	// cancelledIn is the run of the agent in which a cancel was tried, and cancelConfirmed says that it was confirmed.
	cancelledIn     int
	cancelConfirmed bool
}

// history is what has become of a request.
type history struct {
	accepted, abandoned, silenced bool
	// firstNumber is that of the operation that was to run it, and lastNumber that of its latest copy.
	firstNumber, lastNumber int64
	// troubled says that something has happened for which it may fail.
	troubled bool
	begunAs  *attempt
	// applying is the module that a plugin has, or had when the agent ended.
	applying   string
	done       []string
	touched    bool
	resumable  bool
	rebootedAt int // one more than the device's boots when it asked for a reboot
	goalMissed bool
	outcome    proto.Status
	outcomeAt  int
}

func newModel() model {
	return model{attempts: map[int64]*attempt{}, holds: map[string]bool{}, excused: map[exception]int{}, runs: 1}
}

func (w *world) violate(broken rule, r *request, format string, args ...any) {
	if w.violation == nil && !w.agent.dead() {
		w.violation = &violation{broken, fmt.Sprintf("%v: %s", r, fmt.Sprintf(format, args...))}
		w.note("VIOLATION", 0, string(broken))
	}
}

func (w *world) excuse(e exception) { w.excused[e]++ }

// troubles gives the open requests that match a reason to fail.
func (w *world) troubles(match func(*request) bool) {
	w.open = slices.DeleteFunc(w.open, func(r *request) bool {
		r.troubled = r.troubled || match(r)
		return r.troubled || r.outcome != ""
	})
}

func all(*request) bool { return true }

func (w *world) partFailed() { w.troubles(all) }

// clockStepped may expire what waits across a restart.
func (w *world) clockStepped() { w.troubles(func(r *request) bool { return r.begunAs == nil }) }

func (w *world) checkDisk() {
	if failures := w.disk.Failures(); failures != w.failures {
		w.failures = failures
		w.troubles(all)
	}
}

// busy reports whether a front has an update or a sync that has not ended.
func (w *world) busy(f *front) bool {
	return f.ignoresBusy && slices.ContainsFunc(w.agent.engine.Status().Operations, func(op agent.OperationStatus) bool {
		return op.Front == f.name && op.State != agent.Unsent && (op.Kind == proto.KindUpdate || op.Kind == proto.KindSync)
	})
}

func (w *world) submitted(a *attempt, err error) {
	r, diskFailed := a.request, w.disk.Failures() > a.failuresBefore
	switch {
	case errors.Is(err, agent.ErrBusy) && a.busy && !r.critical:
		w.excuse(busyIsIgnored)
	case errors.Is(err, agent.ErrDuplicate) && w.attempts[a.number] != nil && w.attempts[a.number].request == r:
	case err != nil && a.how == retained && w.changes > fsstate.MaxRecent*10 && (!r.accepted || w.changes-r.age > 500):
		w.excuse(staleIsIgnored)
	case err != nil:
		w.violate(notIgnored, r, "%v", err)
	default:
		w.acceptances++
		a.place, a.refusable = w.acceptances, diskFailed && r.outcome == ""
		if w.attempts[a.number] = a; !r.accepted {
			r.firstNumber = a.number
		}
		r.accepted = r.accepted || !diskFailed && !w.agent.dead()
		r.troubled = r.troubled || diskFailed || r.schedule.TTL > 0
		w.open = append(w.open, r)
	}
	if r.silenced = false; r.kind == logKind && err == nil && w.inUse && !w.agent.onTrial {
		w.checkRunsBeside(a)
	}
}

func (w *world) checkRunsBeside(a *attempt) {
	status := w.agent.engine.Status().Operations
	logs := 0
	for _, op := range status {
		if op.Kind == logKind {
			logs++
		}
	}
	i := slices.IndexFunc(status, func(op agent.OperationStatus) bool { return op.Number == a.number })
	if status[i].State == agent.Queued && logs <= 8 && !w.agent.stopping && (w.current == nil || w.current.kind != proto.KindRestart) {
		w.violate(runsBeside, a.request, "it is queued")
	}
}

func (w *world) abandoned(r *request) {
	if slices.ContainsFunc(w.agent.engine.Status().Operations, func(op agent.OperationStatus) bool {
		return op.Number == r.lastNumber && op.State != agent.Unsent
	}) {
		w.violate(roomForChanges, r, "it is still there after its client has gone")
	}
}

// withdrawn is a cancel, and also an end to the reports. With stored, both last across restarts.
func (w *world) withdrawn(r *request, stored bool) {
	r.abandoned, r.troubled, r.silenced = true, true, stored
	if a := w.attempts[r.firstNumber]; a != nil && a.request == r && r.begunAs == nil {
		a.cancelledIn, a.cancelConfirmed = w.runs, a.cancelConfirmed || stored
	}
}

// answeredLately reports whether a request is among the last changes, for which a fresh publish is a repeat.
func (w *world) answeredLately(r *request) bool {
	return r.outcome == "" || w.outcomes-r.outcomeAt < fsstate.MaxRecent/2
}

func (w *world) released(number int64) {
	if a := w.attempts[number]; a != nil {
		a.released = true
	}
}

// cancelled takes a cancel that could not be stored as one that holds while the agent runs.
func (w *world) cancelled(number int64, err error) {
	if a := w.attempts[number]; !errors.Is(err, agent.ErrTooLate) && !errors.Is(err, agent.ErrUnknown) {
		a.cancelledIn, a.troubled = w.runs, true
		a.cancelConfirmed = a.cancelConfirmed || err == nil && !w.agent.dead()
		if a.cancelConfirmed && a.begunAs == a {
			w.violate(obeysCancel, a.request, "the cancel was confirmed after the install had begun")
		}
	}
}

// ended is the end of a run of the agent. It is no reason to fail for a polled request that has not begun.
func (w *world) ended() {
	w.runs++
	if w.current != nil {
		w.current.resumable = w.policy.Resumes > 0
	}
	w.current, w.inUse = nil, false
	w.troubles(func(r *request) bool {
		return !r.front.polls || !r.changes() || r.begunAs != nil || !w.faults.crashedAt.IsZero()
	})
}

// started finds a change that got its permission just before the last run ended, and is to resume.
// It had that when the write was made, whether or not the write was seen to succeed.
func (w *world) started() {
	for _, op := range w.agent.engine.Status().Operations {
		if a := w.attempts[op.Number]; op.State == agent.Installing && a.kind != unknownKind && a.begunAs == nil {
			if w.disk.Failures() > a.failuresBefore {
				a.begunAs = a
			} else {
				w.begins(beginning{op.Number, w.faults.crashedAt})
			}
		}
	}
	if !w.agent.dead() {
		w.faults.crashedAt = time.Time{}
	}
}

func (p *process) useDevice() (done func()) {
	if p.dead() {
		return func() {}
	} else if p.inUse {
		p.violate(oneAtATime, nil, "two calls overlap")
	}
	p.inUse = true
	return func() { p.inUse = p.inUse && p.dead() }
}

func (w *world) begins(b beginning) {
	a := w.attempts[b.number]
	if a == nil {
		w.violate(obeysRelease, nil, "the device is changed, and no operation is installing")
		return
	}
	if w.current = a; a.begunAs == a {
		return
	}
	w.note("begins", a.number, "")
	if a.begunAs != nil || a.outcome != "" || a.refused {
		w.violate(runsOnce, a.request, "it begins as operation %d, after it had run or been answered", a.number)
	}
	if a.begunAs = a; a.cancelConfirmed || a.cancelledIn == w.runs {
		w.violate(obeysCancel, a.request, "it begins")
	}
	if a.reusesTopic {
		w.excuse(topicIsReused)
	}
	w.checkPermission(a, b.at)
	w.checkOrder(a)
}

func (w *world) checkPermission(a *attempt, now time.Time) {
	if len(w.holds) > 0 {
		w.violate(obeysHold, a.request, "it begins under %v", slices.Sorted(maps.Keys(w.holds)))
	}
	if (a.schedule.Trigger || w.policy.Manual && !a.front.local) && !a.released {
		w.violate(obeysRelease, a.request, "it begins")
	}
	own, shared := a.schedule.Timetable, w.policy.Timetable
	switch {
	case own != nil && !own.Open(now):
		w.violate(obeysWindow, a.request, "it begins at %v", now)
	case own != nil, shared == nil, shared.Open(now), a.kind == proto.KindRestart:
	case a.urgent():
		w.excuseUrgent(a.request)
	default:
		w.violate(obeysWindow, a.request, "it begins at %v", now)
	}
}

func (w *world) excuseUrgent(r *request) {
	if r.critical {
		w.excuse(criticalGoesAhead)
	} else {
		w.excuse(forcedGoesAhead)
	}
}

func (w *world) checkOrder(a *attempt) {
	for _, before := range w.overtakers {
		switch {
		case before.begunAs.place < a.place:
		case before.urgent() && !a.urgent():
			w.excuseUrgent(before)
		default:
			w.violate(keepsOrder, a.request, "it begins after the later %v", before)
		}
	}
	w.overtakers = append(w.overtakers[max(len(w.overtakers)-20, 0):], a.request)
	if a.urgent() {
		w.troubles(func(r *request) bool { return r != a.request && r.begunAs == nil }) // they may be superseded
	}
}

// applies is called as a plugin is given a module.
func (w *world) applies(c plugins.Change) *request {
	if w.current == nil {
		w.violate(obeysRelease, nil, "%+v is applied with no prepare", c)
		return new(request)
	}
	r := w.current.request
	switch {
	case c.Action == proto.Remove:
	case c.Version != r.version:
		w.violate(oneAtATime, r, "%+v is applied in its name", c)
	case r.applying != c.Name && !slices.Contains(r.done, c.Name):
	case r.resumable:
		w.excuse(resumeRepeats)
	default:
		w.violate(runsOnce, r, "%s is applied again", c.Name)
	}
	r.applying, r.touched = c.Name, true
	return r
}

// applied is called once a module has been changed.
func (w *world) applied(r *request, c plugins.Change) {
	if c.Action == proto.Install {
		r.done = append(r.done, c.Name)
	}
	if r.kind == proto.KindSync {
		m := r.modules[0]
		r.goalMissed = !maps.Equal(w.device.installed[m.typ], map[string]string{m.name: r.version})
	}
}

func (w *world) reboots() {
	if w.current == nil || w.current.kind != proto.KindRestart || w.current.rebootedAt != 0 {
		w.violate(runsOnce, nil, "the device is rebooted with no request for it")
		return
	}
	w.current.rebootedAt, w.current.touched, w.current.troubled = w.device.boots+1, true, true
}

func (w *world) reported(report *agent.Report) {
	w.checkDisk()
	a, result := w.attempts[report.Number], &report.Result
	switch {
	case a == nil || a.id != report.Operation.ID:
		w.violate(oneOutcome, nil, "operation %d is reported as %v", report.Number, report.Operation.ID)
	case a.silenced:
		w.violate(staysSilent, a.request, "it is reported as %s", result.Status)
	case !isFinal(result.Status):
	case !a.changes():
		if a.outcome = result.Status; result.Status == proto.Successful && result.List == nil && result.Data == nil && w.failures == 0 {
			w.violate(trueSuccess, a.request, "it has no content")
		}
	case a.refusable && a.begunAs != a && result.Status == proto.Failed && strings.Contains(result.Reason, "could not be recorded"):
		a.refused = true
		w.excuse(refusalIsNotFinal)
	case a.outcome != "":
		if a.outcome != result.Status {
			w.violate(oneOutcome, a.request, "it was %s, and is now %s %s", a.outcome, result.Status, result.Reason)
		}
	default:
		w.outcomes++
		a.outcome, a.outcomeAt = result.Status, w.outcomes
		w.checkOutcome(a.request, result)
	}
}

func (w *world) checkOutcome(r *request, result *proto.Result) {
	failed := result.Status == proto.Failed
	switch {
	case r.kind == unknownKind:
		if !failed || !strings.Contains(result.Reason, string(unknownKind)) {
			w.violate(unknownFails, r, "it is %s %s", result.Status, result.Reason)
		}
	case failed && strings.Contains(result.Reason, "queue"):
		w.violate(roomForChanges, r, "%s", result.Reason)
	case failed && r.touched && (result.Untouched || strings.Contains(result.Reason, "Nothing was changed")):
		w.violate(trueUntouched, r, "%s", result.Reason)
	case failed && !r.troubled && !strings.HasPrefix(result.Reason, "Expired"):
		w.violate(failureHasCause, r, "%s", result.Reason)
	case failed:
	case r.kind == proto.KindRestart && (r.begunAs == nil || w.device.boots < r.rebootedAt):
		w.violate(trueSuccess, r, "the device has not restarted")
	case r.goalMissed:
		w.violate(trueSync, r, "it is successful")
	case slices.ContainsFunc(r.modules, func(m module) bool { return !slices.Contains(r.done, m.name) }):
		w.violate(trueSuccess, r, "only %v was installed", r.done)
	}
}

// finished is called once nothing is left to happen.
func (w *world) finished(records []string) {
	refused := map[*request]bool{}
	for _, a := range w.attempts {
		refused[a.request] = refused[a.request] || a.refused
	}
	for _, r := range w.requests {
		if r.accepted && r.outcome == "" && !r.abandoned && !refused[r] {
			w.violate(isAnswered, r, "it has no outcome")
		}
	}
	if records = slices.DeleteFunc(records, func(name string) bool { return strings.HasSuffix(name, ".tmp") }); len(records) > 0 {
		w.violate(isAnswered, nil, "the records %v are left", records)
	}
}

func (v *violation) String() string {
	return fmt.Sprintf("it breaks the rule that %s: %s", v.rule, v.detail)
}
