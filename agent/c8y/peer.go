package c8y

import (
	"context"
	"slices"
	"strings"
	"time"

	"sm-agent/agent/host"
	"sm-agent/agent/internal/mqtt"
	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

const (
	// catchUpTime is how long an agent that has come up gets for its old results,
	// unless it ends them by declaring its capabilities.
	catchUpTime = time.Second
	// patience is how long a request may go without an answer before the agent is probed.
	patience = 30 * time.Second
	// longRun is how long an agent that has outlived the mapper is left to finish.
	longRun = 30 * time.Minute
)

// peer is what the mapper knows of the other agent.
//
// A request can be lost, with a broker's memory or to a busy agent, and most
// agents would run one that came twice. So it is never just sent again. The
// agent is first probed with a dry run and then a list. It answers in order, so
// once the list is back, a request that has had no answer is lost. Only sm-agent
// answers the dry run. Its lists pass a waiting update, but it knows a repeat.
type peer struct {
	present      bool
	pid          string
	capabilities []string
	// runner is the pid that had begun the operation of the mapper's last run.
	runner string
	// upAt is when the agent will count as started, and probeAt when it will be probed. Each may be zero.
	upAt, probeAt time.Time

	probe        proto.ID
	knowsRepeats bool
	restarted    bool // since the current operation was sent

	sendCurrent, sendList bool
}

func (m *mapper) newLink(h *host.Host) *mqtt.Link {
	link := &mqtt.Link{
		Host: h, Front: "mapper", Service: host.Broker, Broker: h.Settings.Broker, MaxPayload: 2 * proto.MaxListBytes,
		Handle: m.handle, Serve: m.serve,
		Filters: []string{proto.TedgeResponses + "#", proto.TedgeCapabilities + "software/+", proto.TedgeHealth + h.Settings.ServiceName},
	}
	link.Broker.ClientID += "-mapper"
	return link
}

func (m *mapper) handle(message mqtt.Message) {
	started := false
	m.update(func() {
		if capability, ok := strings.CutPrefix(message.Topic, proto.TedgeCapabilities); ok {
			m.capabilities = append(slices.DeleteFunc(m.capabilities, func(c string) bool { return c == capability }), capability)
			m.runner = ""
			started = slices.Contains(m.capabilities, proto.KindList.TedgeCommand()) &&
				slices.Contains(m.capabilities, proto.KindUpdate.TedgeCommand())
		} else if strings.HasPrefix(message.Topic, proto.TedgeHealth) {
			m.hearHealthLocked(message.Payload)
		} else {
			started = m.hearResponseLocked(message)
		}
	})
	if started {
		m.started()
	}
}

func (m *mapper) hearHealthLocked(payload []byte) {
	health, _ := jsonx.Parse(payload) // what is not JSON is not up
	if pid := "pid " + string(health.Get("pid")); health.Get("status").Text() != "up" {
		m.present, m.pid, m.upAt, m.announced = false, "", time.Time{}, false
	} else if pid != m.pid {
		m.pid, m.upAt = pid, time.Now().Add(catchUpTime)
	}
}

// started has the cloud greeted anew, and looks after what the agent may have lost.
func (m *mapper) started() {
	m.update(func() {
		m.front.tell(func() { m.front.greeted = false })
		m.present, m.capabilities, m.upAt, m.probeAt, m.list = true, nil, time.Time{}, time.Time{}, nil
		if m.runningLocked() && !m.sendCurrent {
			if m.restarted, m.probeAt = true, time.Now(); m.runner != "" && m.runner == m.pid {
				m.probeAt = m.probeAt.Add(longRun) // only the mapper has restarted, and the broker has kept its messages
			}
		}
		m.runner = ""
	})
}

// hearResponseLocked reports whether an agent has been found that said nothing by itself.
func (m *mapper) hearResponseLocked(message mqtt.Message) (found bool) {
	id, result, err := proto.ParseResponse(message.Payload)
	if err != nil {
		logx.Warnf("mapper: a response on %s: %v", message.Topic, err)
		if result.List = nil; result.Status != proto.Successful && result.Status != proto.Executing {
			result = proto.Failure("The agent's response could not be read: " + err.Error())
		}
	}
	if result.Status == proto.Failed && result.Reason == "" {
		result.Reason = "The agent gave no reason; it may have been interrupted"
	}
	switch {
	case id == "":
	case m.runningLocked() && id == m.current.Operation.ID:
		m.advanceLocked(result)
	case result.Status == proto.Executing:
	case m.list != nil && id == m.list.Operation.ID && m.list.Result.Status == "":
		m.list.Result = result
		m.noteTypesLocked(result.List)
	case id != m.probe:
	case strings.HasSuffix(message.Topic, proto.KindSync.TedgeCommand()):
		m.knowsRepeats = true
	default:
		m.concludeLocked()
		return !m.present && m.upAt.IsZero()
	}
	return false
}

func (m *mapper) advanceLocked(result proto.Result) {
	if m.sendCurrent = false; result.Status != proto.Executing {
		m.noteTypesLocked(result.List)
		m.finishLocked(result)
	} else if m.current.Phase == fsstate.Queued {
		m.current.Phase, m.toAnnounce, m.announced = fsstate.Running, true, true
		m.current.Context = jsonx.Marshal(func(w *jsonx.Writer) { w.String("pid", m.pid) })
		if err := m.store.Save(m.current); err != nil {
			logx.Warnf("mapper: %v", err)
		}
	}
}

// noteTypesLocked only adds, since a list leaves out a type that has nothing installed.
func (m *mapper) noteTypesLocked(list *proto.List) {
	if list == nil {
		return
	}
	_ = list.Each(func(typ string, _, _ []byte) error { // it is in memory
		if typ != proto.DefaultType && len(m.types) < maxPending && !slices.Contains(m.types, typ) {
			m.types = append(slices.Clip(m.types), typ)
		}
		return nil
	})
}

// concludeLocked is called when the probe's list has come.
func (m *mapper) concludeLocked() {
	switch m.probe = ""; {
	case !m.runningLocked():
	case m.knowsRepeats, m.current.Phase == fsstate.Queued:
		m.sendCurrent = true
	case m.restarted:
		m.finishLocked(proto.Failure("The agent began the operation, and its result was lost"))
	}
}

func (m *mapper) serve(ctx context.Context, s *mqtt.Session) error {
	// Anything may have been lost while the broker was away.
	m.update(func() { m.probeAt = time.Now().Add(2 * catchUpTime) })
	defer m.update(func() { m.pid = "" }) // not at the start, when the retained health may already have come
	err := s.Publish(ctx, mqtt.Outgoing{Topic: proto.TedgeHealthCheck + "/" + m.link.Host.Settings.ServiceName, Body: mqtt.Text("")})
	for err == nil && ctx.Err() == nil {
		requests, next, started := m.due(time.Now())
		if started {
			m.started()
		}
		for i := 0; i < len(requests) && err == nil; i++ {
			err = m.send(ctx, s, &requests[i])
		}
		var timer <-chan time.Time
		if !next.IsZero() {
			timer = time.After(time.Until(next))
		}
		select {
		case <-m.sendable:
		case <-timer:
		case <-ctx.Done():
		}
	}
	return err
}

func (m *mapper) send(ctx context.Context, s *mqtt.Session, op *proto.Operation) error {
	request := mqtt.Text(string(proto.MarshalRequest(op)))
	err := s.Publish(ctx, mqtt.Outgoing{Topic: proto.TedgeRequests + op.Kind.TedgeCommand(), Body: request})
	if !mqtt.IsRefused(err) {
		return err
	}
	m.update(func() {
		if m.runningLocked() && m.current.Operation.ID == op.ID {
			m.finishLocked(proto.Failure("The request could not be passed to the agent: " + err.Error()))
		}
	})
	return nil
}

// due returns what is to be sent now, and when to look again.
func (m *mapper) due(now time.Time) (requests []proto.Operation, next time.Time, started bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.upAt.IsZero() {
		return nil, m.upAt, !now.Before(m.upAt)
	}
	if m.sendCurrent {
		// A probe that is under way is ahead of it, and proves nothing about it.
		requests, m.probe, m.restarted, m.probeAt = append(requests, m.current.Operation), "", false, now.Add(patience)
	}
	if !m.probeAt.IsZero() && !now.Before(m.probeAt) {
		unanswered := m.runningLocked() && m.current.Phase == fsstate.Queued
		if m.probeAt = (time.Time{}); m.runningLocked() && (unanswered || m.restarted) || !m.present {
			m.probe, m.knowsRepeats, m.probeAt = newID("probe"), false, now.Add(10*patience)
			if m.runningLocked() {
				requests = append(requests, proto.Operation{Kind: proto.KindSync, ID: m.probe, DryRun: true})
			}
			requests = append(requests, proto.Operation{Kind: proto.KindList, ID: m.probe})
		}
	}
	if m.sendList && m.list != nil {
		requests = append(requests, m.list.Operation)
	}
	m.sendCurrent, m.sendList = false, false
	return requests, m.probeAt, false
}
