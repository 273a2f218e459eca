package simulation

import (
	"time"

	"sm-agent/agent"
	"sm-agent/fsstate"
	"sm-agent/internal/disktest"
	"sm-agent/internal/durable"
	"sm-agent/proto"
)

// step is one thing that can happen. The odds of a fault grow with the world's trouble.
type step struct {
	odds  int
	fault bool
	do    func(*world)
}

var steps = []step{
	{2500, false, func(w *world) { w.openGate(w.oneIn(30)) }},
	{900, false, func(w *world) { w.deliver(pick(w, w.fronts...), w.oneIn(20)) }},
	{700, false, (*world).publish},
	{300, false, (*world).useTopic},
	{60, false, (*world).publishAgain},
	{60, false, (*world).redeliver},
	{30, false, func(w *world) { w.reconnect(pick(w, w.fronts...)) }},
	{40, false, func(w *world) { w.withOperation(w.cancel) }},
	{200, false, func(w *world) { w.withOperation(w.release) }},
	{20, false, func(w *world) { w.withOperation(w.pause) }},
	{10, false, func(w *world) { w.hold(pick(w, "pump", "valve")) }},
	{80, false, func(w *world) { w.unhold(pick(w, "pump", "valve")) }},
	{60, false, (*world).stepClock},
	{60, false, (*world).sleep},
	{60, false, (*world).repairDisk},
	{100, false, (*world).finishRestart},
	{2, true, (*world).fillDisk},
	{6, true, func(w *world) { w.breakWrite(disktest.IOError, pick(w, 0, 0, 1, 3, 10, 100)) }},
	{4, true, func(w *world) { w.breakWrite(disktest.Crash, 0) }},
	{2, true, func(w *world) { w.agent.mount.Crash() }},
	{1, true, func(w *world) { w.agent.stop() }},
	{1, true, (*world).changeSettings},
	{1, true, (*world).meetLaterRelease},
}

func (w *world) step() {
	odds := func(s step) int {
		if s.fault {
			return s.odds * w.trouble
		}
		return s.odds
	}
	total := 0
	for _, s := range steps {
		total += odds(s)
	}
	n := w.random.IntN(total)
	for _, s := range steps {
		if n -= odds(s); n < 0 {
			s.do(w)
			return
		}
	}
}

func (w *world) frontWithIDs() *front { return pick(w, w.fronts[:len(w.fronts)-1]...) }

// publish sends a new request, unless so many are waiting that the history would be one long queue.
func (w *world) publish() {
	if len(w.agent.engine.Status().Operations) > 8 && !w.oneIn(20) {
		w.progress()
		return
	}
	f := w.frontWithIDs()
	kind := pick(w, proto.KindUpdate, proto.KindUpdate, proto.KindUpdate, proto.KindSync, proto.KindList)
	if w.oneIn(15) {
		kind = pick(w, proto.KindRestart, logKind, logKind)
	}
	r := w.newRequest(f, kind)
	if f.broker && r.changes() && (f.retained == nil || w.oneIn(60)) {
		f.retained = r
	}
	w.submit(r, published)
	if f.local && !r.changes() && w.oneIn(2) {
		w.abandon(r)
	}
	if w.oneIn(10_000) {
		w.floodWithLists(f)
	}
}

// floodWithLists asks for more lists than the queue holds, and then for a change.
func (w *world) floodWithLists(f *front) {
	for range agent.MaxQueued + 100 {
		r := w.newRequest(f, proto.KindList)
		if w.submit(r, published); f.local {
			w.abandon(r)
		}
	}
	w.submit(w.newRequest(f, proto.KindUpdate), published)
}

// earlier returns one of a front's changes that at most so many others have followed, or nil.
func (w *world) earlier(f *front, within int) *request {
	if len(f.sent) == 0 {
		return nil
	}
	r := f.sent[len(f.sent)-1-w.random.IntN(min(len(f.sent), pick(w, 2, 10, within)))]
	if w.changes-r.age > within || r.kind == unknownKind {
		return nil
	}
	return r
}

// publishAgain is a requester that repeats itself, within the period in which that is a repeat.
func (w *world) publishAgain() {
	if r := w.earlier(w.frontWithIDs(), fsstate.MaxRecent/2); r != nil && w.answeredLately(r) {
		w.submit(r, published)
	}
}

// redeliver is a broker that has gone back to an older state.
func (w *world) redeliver() {
	if f := pick(w, w.fronts...); f.broker {
		if r := w.earlier(f, 500); r != nil {
			w.submit(r, redelivered)
		}
	}
}

func (w *world) withOperation(do func(number int64)) {
	if ops := w.agent.engine.Status().Operations; len(ops) > 0 {
		do(ops[w.random.IntN(min(len(ops), pick(w, 2, len(ops))))].Number)
	}
}

func (w *world) pause(number int64) { w.note("pause", number, text(w.agent.engine.Pause(number))) }

// stepClock may go backwards. The agent notices a step at its next look.
func (w *world) stepClock() {
	w.offset += time.Duration(pick(w, 6, 6, 6, 7, -5)) * time.Hour
	w.note("clock", 0, "")
	w.clockStepped()
	w.sleep()
}

func (w *world) sleep() {
	// This call also shows the race detector that the engine's timers come after the step.
	if !w.agent.engine.Alive() {
		w.violate(isAnswered, nil, "the engine is stuck")
	}
	time.Sleep(pick[time.Duration](w, 1, 3, 11) * (time.Second + time.Millisecond)) // the odd length keeps steps apart from timers
}

func (w *world) fillDisk() {
	w.note("disk full", 0, "")
	w.disk.SetFull(true)
}

func (w *world) repairDisk() {
	w.faults.lasting = 0
	w.disk.SetFull(false)
}

// breakWrite has a fault meet one of the next writes.
func (w *world) breakWrite(fault disktest.Fault, lasting int) {
	w.faults.countdown, w.faults.next, w.faults.lasting = 1+w.random.IntN(30), fault, lasting
	w.note("disk fault", int64(fault), "")
}

// changeSettings has the agent restart as soon as it can.
func (w *world) changeSettings() {
	w.agent.stopping = true
	w.agent.engine.Leave()
}

// finishRestart ends an agent that is on trial, or has asked for a reboot.
func (w *world) finishRestart() {
	if w.agent.onTrial || w.agent.rebooting {
		w.agent.stop()
	}
}

// meetLaterRelease has a later agent record a request of a new kind, before this one returns as the fallback.
func (w *world) meetLaterRelease() {
	w.kill(false)
	r, mount := w.newRequest(w.frontWithIDs(), unknownKind), w.disk.Mount()
	record := &fsstate.Record{
		Front: r.front.name, Operation: r.operation(), Phase: pick(w, fsstate.Queued, fsstate.Waiting, fsstate.Restarting), BootID: "earlier",
	}
	err := fsstate.OpenOn(durable.Disk{FS: mount}, stateDir).Save(record)
	w.note("later release", record.Number, text(err))
	w.attempts[record.Number] = &attempt{request: r, id: r.id, number: record.Number}
	r.accepted, r.troubled = err == nil, true
	w.start()
}
