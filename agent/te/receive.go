package te

import (
	"slices"
	"strings"

	"sm-agent/agent"
	"sm-agent/agent/internal/mqtt"
	"sm-agent/agent/internal/requestlog"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

// maxCleared is how many cleared topics are kept in memory. The request log has those of changes for longer.
const maxCleared = 16

func (f *front) handle(m mqtt.Message) {
	for _, kind := range kinds {
		if strings.HasPrefix(m.Topic, f.commands+operation(kind)+"/") {
			f.handleState(kind, m.Topic[len(f.commands):], &m)
			return
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case m.Topic == f.device:
		f.registered = len(m.Payload) > 0
	case m.Topic != f.device+healthCheck && m.Topic != f.service+healthCheck:
		logx.Debugf("%s: nothing to do for a message on %s", name, m.Topic) // the subscription is left from earlier settings
	case f.marker != "" && string(m.Payload) == f.marker:
		f.marked.Raise()
	default:
		f.healthAsked = true
		f.due.Raise()
	}
}

// lastCommand returns what the engine knows of the latest round on a topic.
func (f *front) lastCommand(kind proto.Kind, path string) (last agent.Sighting, lastRound int64) {
	if last.ID = requestlog.TeID(path, 0); kind == proto.KindList { // a list is not logged, and is dropped when it is cleared
		last.Pending = slices.Contains(f.port.Owed(), last.ID)
		return last, 0
	}
	for _, s := range f.port.Seen(path) {
		if p, round := requestlog.SplitTeID(s.ID); p == path && round >= lastRound {
			last, lastRound = s, round
		}
	}
	return last, lastRound
}

// handleState takes any message on a command's topic, the agent's own included.
// path is the end of the topic, such as restart/7.
func (f *front) handleState(kind proto.Kind, path string, m *mqtt.Message) {
	last, round := f.lastCommand(kind, path)
	status, cleared, ownClearing := proto.CommandStatus(m.Payload), last.Withdrawn, false
	f.locked(func() {
		if delete(f.ended, path); last.Pending && isFinal(status) {
			f.ended[path] = true
		}
		if i := slices.Index(f.selfCleared, path); i >= 0 && len(m.Payload) == 0 {
			f.selfCleared, ownClearing = slices.Delete(f.selfCleared, i, i+1), true
		} else if cleared = cleared || slices.Contains(f.cleared, path); len(m.Payload) == 0 || status == proto.Init {
			isPath := func(p string) bool { return p == path }
			if f.stale, f.cleared = slices.DeleteFunc(f.stale, isPath), slices.DeleteFunc(f.cleared, isPath); len(m.Payload) == 0 {
				f.cleared = append(f.cleared[max(len(f.cleared)+1-maxCleared, 0):], path)
			}
		}
	})

	switch {
	case ownClearing:
	case len(m.Payload) == 0:
		f.port.Withdraw(last.ID)
	case status == proto.Init && last.Pending && !cleared:
		logx.Debugf("%s: %s is in progress already", name, path)
	case status == proto.Init:
		// A broker that kept the session delivers each new command. So a command that is
		// only retained, or has the same packet id, is the old one.
		if old := !last.EarlierSession && (m.Retained || m.Again && m.Packet == last.Packet); last.Withdrawn && !old {
			round++
		}
		f.submit(kind, requestlog.TeID(path, round), m, false)
	case status == "":
		logx.Warnf("%s: a message on %s is ignored: it is not a JSON object with a status", name, m.Topic)
	case cleared:
		// A report was sent just as the topic was cleared, or the broker has restored an older state.
		f.locked(func() {
			if !slices.Contains(f.stale, path) {
				f.stale = append(f.stale, path)
			}
		})
		f.due.Raise()
	case m.Retained && (status == proto.Scheduled || status == proto.Executing) && !last.Pending:
		f.submit(kind, last.ID, m, true) // otherwise it would never get a final status
	}
}

func isFinal(status proto.Status) bool { return status == proto.Successful || status == proto.Failed }

func (f *front) submit(kind proto.Kind, id proto.ID, m *mqtt.Message, begun bool) {
	op, fields, invalid := proto.ParseCommand(kind, m.Payload)
	if op.ID = id; m.TooLarge {
		invalid = proto.ErrTooLarge
	}
	request := agent.Request{Operation: op, Invalid: invalid, Context: fields, Receipt: !begun, Begun: begun, Again: m.Again || m.Retained}
	if !m.Retained {
		request.Packet = m.Packet
	}
	if _, err := f.port.Submit(request); err != nil {
		logx.Warnf("%s: %v is ignored: %v", name, &op, err)
	}
}
