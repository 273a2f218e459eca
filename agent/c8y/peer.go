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
	// catchUpTime is how long a restarted agent has to send its old results. It ends early when the agent declares its capabilities.
	catchUpTime = time.Second
	// responseTimeout is how long a request may go without an answer before the agent is probed.
	responseTimeout = 30 * time.Second
	// runTimeout is how long an operation may run after a restart of the mapper, before the agent is probed.
	runTimeout = 30 * time.Minute
)

// peer is what the mapper knows of the other agent.
//
// A request can be lost, when a broker restarts or a busy agent ignores it. Most agents would run a repeated request twice,
// so the mapper first probes the agent with a dry run and then a list. An agent answers in order, so a request that has no
// answer when the list arrives is lost. Only sm-agent answers the dry run. Its lists can overtake a waiting update, but it
// recognizes a repeated request, so sending the request again is safe.
type peer struct {
	present      bool
	pid          string
	capabilities []string
	// runnerPID is the agent that began the operation which the mapper's last run left unfinished.
	runnerPID string
	// upAt is when the agent will count as started, and probeAt when it will be probed. Each may be zero.
	upAt, probeAt time.Time

	probe          proto.ID
	detectsRepeats bool
	restarted      bool // since the current operation was sent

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
			m.runnerPID = ""
			started = slices.Contains(m.capabilities, proto.KindList.TedgeCommand()) &&
				slices.Contains(m.capabilities, proto.KindUpdate.TedgeCommand())
		} else if strings.HasPrefix(message.Topic, proto.TedgeHealth) {
			m.handleHealthLocked(message.Payload)
		} else {
			started = m.handleResponseLocked(message)
		}
	})
	if started {
		m.started()
	}
}

func (m *mapper) handleHealthLocked(payload []byte) {
	health, _ := jsonx.Parse(payload) // a payload that is not JSON counts as down
	if pid := "pid " + string(health.Get("pid")); health.Get("status").Text() != "up" {
		m.present, m.pid, m.upAt, m.announced = false, "", time.Time{}, false
	} else if pid != m.pid {
		m.pid, m.upAt = pid, time.Now().Add(catchUpTime)
	}
}

// started is called when the agent has started. It declares the device again, and schedules a probe for a lost request.
func (m *mapper) started() {
	m.update(func() {
		m.front.update(func() { m.front.initialized = false })
		m.present, m.capabilities, m.upAt, m.probeAt, m.list = true, nil, time.Time{}, time.Time{}, nil
		if m.runningLocked() && !m.sendCurrent {
			if m.restarted, m.probeAt = true, time.Now(); m.runnerPID != "" && m.runnerPID == m.pid {
				m.probeAt = m.probeAt.Add(runTimeout) // only the mapper has restarted, and the broker has kept its messages
			}
		}
		m.runnerPID = ""
	})
}

// handleResponseLocked reports whether the response comes from an agent that has not announced itself.
func (m *mapper) handleResponseLocked(message mqtt.Message) (found bool) {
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
		m.detectsRepeats = true
	default:
		m.finishProbeLocked()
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
	_ = list.Each(func(typ string, _, _ []byte) error { // a list in memory cannot fail
		if typ != proto.DefaultType && len(m.types) < maxPending && !slices.Contains(m.types, typ) {
			m.types = append(slices.Clip(m.types), typ)
		}
		return nil
	})
}

// finishProbeLocked is called when the probe's list has arrived.
func (m *mapper) finishProbeLocked() {
	switch m.probe = ""; {
	case !m.runningLocked():
	case m.detectsRepeats, m.current.Phase == fsstate.Queued:
		m.sendCurrent = true
	case m.restarted:
		m.finishLocked(proto.Failure("The agent began the operation, and its result was lost"))
	}
}

func (m *mapper) serve(ctx context.Context, s *mqtt.Session) error {
	// Any message may have been lost while the broker was down.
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

// due returns the requests to send now, and when to call it again.
func (m *mapper) due(now time.Time) (requests []proto.Operation, next time.Time, started bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.upAt.IsZero() {
		return nil, m.upAt, !now.Before(m.upAt)
	}
	if m.sendCurrent {
		// An earlier probe proves nothing about this request, so its answer is ignored.
		requests, m.probe, m.restarted, m.probeAt = append(requests, m.current.Operation), "", false, now.Add(responseTimeout)
	}
	if !m.probeAt.IsZero() && !now.Before(m.probeAt) {
		unanswered := m.runningLocked() && m.current.Phase == fsstate.Queued
		if m.probeAt = (time.Time{}); m.runningLocked() && (unanswered || m.restarted) || !m.present {
			m.probe, m.detectsRepeats, m.probeAt = newID("probe"), false, now.Add(10*responseTimeout)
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
