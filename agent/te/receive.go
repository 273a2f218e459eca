package te

import (
	"strings"

	"sm-agent/agent"
	"sm-agent/agent/internal/mqtt"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

func (f *front) handle(m mqtt.Message) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, kind := range kinds {
		if strings.HasPrefix(m.Topic, f.commands+operation(kind)+"/") {
			f.handleState(kind, m.Topic[len(f.commands):], &m)
			return
		}
	}
	switch {
	case m.Topic == f.device:
		f.registered = len(m.Payload) > 0
	case m.Topic != f.device+healthCheck && m.Topic != f.service+healthCheck:
		logx.Debugf("%s: nothing to do for a message on %s", name, m.Topic) // the session is from other settings
	case f.marker != "" && string(m.Payload) == f.marker:
		f.marked.Raise()
	default:
		f.healthAsked = true
		f.chores.Raise()
	}
}

func (f *front) forgotten() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.ledger.forgetSession()
}

// handleState takes any message on a command's topic, the agent's own included.
// path is the end of the topic, such as restart/7.
func (f *front) handleState(kind proto.Kind, path string, m *mqtt.Message) {
	cmd := f.ledger.find(path)
	if cmd.list = kind == proto.KindList; len(m.Payload) == 0 {
		f.cleared(path, cmd)
		return
	}
	status := proto.CommandStatus(m.Payload)
	cmd.ended = isFinal(status)
	switch {
	case status == proto.Init:
		if f.requested(path, cmd, m) {
			f.submit(kind, joinID(path, cmd.round), m, false)
		}
	case status == "":
		logx.Warnf("%s: a message on %s is ignored: it is not a JSON object with a status", name, m.Topic)
	case cmd.cleared:
		// A report has crossed the clearing, or the broker has gone back to an older state.
		cmd.stale = path
		f.chores.Raise()
	case m.Retained && (status == proto.Scheduled || status == proto.Executing) && !f.ledger.owed(path, cmd):
		f.submit(kind, joinID(path, cmd.round), m, true) // or it would stay so for ever
	}
}

func isFinal(status proto.Status) bool { return status == proto.Successful || status == proto.Failed }

// requested notes an init, and reports whether the engine is to have it. If that
// has finished the same round with the same content, it answers and runs nothing.
func (f *front) requested(path string, cmd *command, m *mqtt.Message) bool {
	owed := f.ledger.owed(path, cmd)
	if owed && !cmd.cleared {
		logx.Debugf("%s: %s is in progress already", name, path)
		return false
	}
	// A broker that kept the session passes on each new command. One that it only
	// has retained, or sends as the same packet, is the old one come back.
	old := !cmd.forgotten && (m.Retained || m.Again && m.Packet == cmd.packet)
	if cmd.cleared && !old {
		cmd.round++
	}
	if !m.Retained {
		cmd.packet = m.Packet
	}
	cmd.cleared, cmd.forgotten, cmd.stale = false, false, ""
	f.ledger.put(cmd, !cmd.list || owed)
	return !owed || !old
}

func (f *front) submit(kind proto.Kind, id proto.ID, m *mqtt.Message, begun bool) {
	op, fields, invalid := proto.ParseCommand(kind, m.Payload)
	if op.ID = id; m.TooLarge {
		invalid = proto.ErrTooLarge
	}
	_, err := f.port.Submit(agent.Request{Operation: op, Invalid: invalid, Context: fields, Receipt: !begun, Begun: begun})
	if err != nil {
		logx.Warnf("%s: %v is ignored: %v", name, &op, err)
	}
}

// cleared withdraws a command, unless it has begun to change the device.
func (f *front) cleared(path string, cmd *command) {
	if cmd.wipes > 0 {
		cmd.wipes--
		return
	}
	owed := f.ledger.owed(path, cmd)
	if cmd.stale = ""; !cmd.cleared {
		cmd.cleared = true
		f.ledger.put(cmd, !cmd.list || owed)
	}
	if !owed || cmd.list {
		return
	}
	id := joinID(path, cmd.round)
	for _, op := range f.host.Engine.Status().Operations {
		if op.Front == name && op.ID == id && op.State != agent.Unsent {
			if err := f.host.Engine.Cancel(op.Number); err != nil {
				logx.Infof("%s: %s was cleared, and goes on: %v", name, path, err)
			}
		}
	}
}
