package simulation

import (
	"context"
	"errors"
	"slices"
	"testing/synctest"

	"sm-agent/agent"
	"sm-agent/proto"
)

// front is a scripted protocol. Each stands for the habits of a real one.
type front struct {
	name string
	// broker has a network between it and its requesters, which sends copies.
	broker bool
	// ignoresBusy is on-busy = ignore.
	ignoresBusy bool
	// polls is the fleet: a restart before the install is no reason to fail.
	polls bool
	local bool
	// topics are those of the last front, which has a broker that numbers its packets.
	topics  [4]*topic
	packets uint16

	port *agent.Port
	// sent are its changes, oldest first.
	sent []*request
	// retained is what the broker sends at each connect.
	retained *request
	// unacknowledged is what it sends again, since the agent ended before it had taken it.
	unacknowledged []*request
}

func newFronts() []*front {
	return []*front{
		{name: "queueing", broker: true},
		{name: "ignoring", broker: true, ignoresBusy: true},
		{name: "fleet", polls: true},
		{name: "local", local: true},
		{name: "topics"},
	}
}

func (f *front) attach(engine *agent.Engine) {
	if f.port = engine.Port(f.name); f.polls {
		f.port.KeepUnchanged()
	}
}

// delivery is how a request reaches the agent.
type delivery int

const (
	published delivery = iota
	redelivered
	retained
)

func (w *world) submit(r *request, how delivery) {
	f, failures := r.front, w.disk.Failures()
	defer func() {
		if w.agent.dead() && !f.local && how != retained {
			f.unacknowledged = append(f.unacknowledged, r)
		}
	}()
	if w.agent.dead() {
		return
	}
	req := agent.Request{
		Operation: r.operation(), Local: f.local, IgnoreIfBusy: f.ignoresBusy, Again: how != published, Stale: how == retained && f.broker,
	}
	if r.topic != nil {
		if req.Operation.ID = f.idOnTopic(r, how); how != retained {
			req.Packet = r.topic.packet
		}
	}
	a := &attempt{request: r, id: req.Operation.ID, how: how, busy: w.busy(f), failuresBefore: failures}
	number, err := f.port.Submit(req)
	synctest.Wait() // the model must know the attempt before it hears of its beginning
	if w.verbose {
		w.lines = append(w.lines, r.String())
	}
	w.note("submit", number, r.version+" "+[]string{"published", "redelivered", "retained"}[how]+" "+text(err))
	a.number, r.lastNumber = number, number
	w.submitted(a, err)
	w.wait()
}

func text(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

func (w *world) reconnect(f *front) {
	again := f.unacknowledged
	f.unacknowledged = nil
	for _, r := range again {
		w.submit(r, redelivered)
	}
	if f.retained != nil {
		w.submit(f.retained, retained)
	}
}

var errLinkLost = errors.New("the link was lost")

// deliver lets a front send the reports that are ready, and reports whether there
// were any. With loseAck the requester gets the first, and the agent never hears so.
func (w *world) deliver(f *front, loseAck bool) (sent bool) {
	p := w.agent
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = f.port.Deliver(ctx, func(_ context.Context, r *agent.Report) error { // it ends by stop or errLinkLost
			if p.dead() {
				return errDead
			}
			sent = true
			w.note("report", r.Number, string(r.Result.Status)+" "+r.Result.Reason)
			if w.reported(r); loseAck {
				return errLinkLost
			}
			return nil
		})
	}()
	w.wait()
	stop()
	<-ended
	return sent
}

// progress does one thing that is due, and reports whether there was any.
func (w *world) progress() bool {
	return w.openGate(false) || slices.ContainsFunc(w.fronts, func(f *front) bool { return w.deliver(f, false) })
}

// abandon is a local client that gives up on a list.
func (w *world) abandon(r *request) {
	r.abandoned = true
	r.front.port.Abandon(r.lastNumber)
	w.wait()
	w.abandoned(r)
}

func (w *world) cancel(number int64) {
	err := w.agent.engine.Cancel(number)
	w.wait()
	w.note("cancel", number, text(err))
	w.cancelled(number, err)
}

func (w *world) release(number int64) {
	w.released(number)
	err := w.agent.engine.Release(number)
	w.wait()
	w.note("release", number, text(err))
}

func (w *world) hold(name string) {
	err := w.agent.engine.Hold(name)
	w.wait()
	if w.note("hold", 0, name+" "+text(err)); err == nil && !w.agent.dead() {
		w.holds[name] = true
	}
}

func (w *world) unhold(name string) {
	delete(w.holds, name) // after an error too, it may be gone
	err := w.agent.engine.Unhold(name)
	w.wait()
	w.note("unhold", 0, name+" "+text(err))
}

func isFinal(status proto.Status) bool { return status == proto.Successful || status == proto.Failed }
