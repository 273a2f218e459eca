package simulation

import (
	"fmt"
	"strconv"

	"sm-agent/agent"
	"sm-agent/proto"
)

// topic holds one command at a time, as on te/. Its requester clears it, and may then use it again.
type topic struct {
	path    string
	command *request
	cleared bool
	// packet brought the command. After forgotten, the broker cannot send that again.
	packet    uint16
	forgotten bool
}

// lastRound is what the front te does to find the latest command on a topic.
func (f *front) lastRound(path string) (last agent.Sighting, round int) {
	for _, s := range f.port.Seen(path + "#") {
		if n, _ := strconv.Atoi(s.ID.Text()[len(path)+1:]); n >= round {
			last, round = s, n
		}
	}
	return last, round
}

// idOnTopic makes a new command of one that follows a clearing, unless the broker has sent the old one again.
func (f *front) idOnTopic(r *request, how delivery) proto.ID {
	last, round := f.lastRound(r.topic.path)
	if old := !last.EarlierSession && (how == retained || how == redelivered && r.topic.packet == last.Packet); last.Withdrawn && !old {
		round++
	}
	return proto.TextID(fmt.Sprint(r.topic.path, "#", round))
}

// useTopic takes the next step on one of a few topics.
func (w *world) useTopic() {
	f := w.fronts[len(w.fronts)-1]
	i := w.random.IntN(len(f.topics))
	t, failures := f.topics[i], w.disk.Failures()
	switch {
	case t == nil:
		t = &topic{path: fmt.Sprint("topic-", len(w.requests))}
		f.topics[i] = t
		w.publishOn(f, t)
	case w.oneIn(30):
		w.note("session lost", 0, "")
		f.port.NewSession()
		for _, t := range f.topics {
			if t != nil {
				t.forgotten = true
			}
		}
	case w.oneIn(5) && (!t.cleared || !t.forgotten):
		t.cleared = false // the broker has gone back to an older state
		w.submit(t.command, retained)
	case t.cleared:
		w.publishOn(f, t)
	case t.command.outcome != "" || w.oneIn(8):
		last, _ := f.lastRound(t.path)
		f.port.Withdraw(last.ID)
		w.wait()
		w.note("clear", last.Number, t.path)
		t.cleared, t.forgotten = true, false
		w.withdrawn(t.command, w.disk.Failures() == failures && !w.agent.dead())
	}
	// What the agent could not store, it does not know after a restart. A new topic is always safe.
	if w.wait(); w.disk.Failures() != failures || w.agent.dead() {
		f.topics = [len(f.topics)]*topic{}
	}
}

// publishOn often sends the same content as the last command had.
func (w *world) publishOn(f *front, t *topic) {
	r := w.newRequest(f, proto.KindUpdate)
	if last := t.command; last != nil && w.oneIn(2) && len(last.modules) == 1 && last.modules[0].typ == packages {
		r.version, r.modules, r.reusesTopic = last.version, last.modules, true
	}
	f.packets++
	r.topic, t.command, t.cleared, t.packet, t.forgotten = t, r, false, f.packets, false
	w.submit(r, published)
}
