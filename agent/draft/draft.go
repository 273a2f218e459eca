// Package draft is the front for the first draft of thin-edge.io's software
// management, whose updates have no id and whose mapper accepts or refuses each list.
package draft

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/agent/internal/engine"
	"sm-agent/agent/internal/mqtt"
	"sm-agent/agent/internal/requestlog"
	"sm-agent/fsstate"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

const (
	name = "draft"

	requests     = "tedge/operations/software-update"
	statuses     = "tedge/operations-status/software-update"
	lists        = "tedge/software-list"
	listStatuses = "tedge/software-list-status"
)

type front struct {
	host *host.Host
	port *agent.Port

	// Only serve uses these. pushed means that this run has asked for its first list. announced is
	// the last update for which the front added an "executing" of its own.
	pushed    bool
	announced int64
	// unsent means that the connection was lost while a list was being sent. The list is sent again
	// unchanged, so that the link can detect that the broker refuses it.
	unsent bool

	mu sync.Mutex // guards the fields below
	// lastFinished is the last update whose final status the mapper may have.
	lastFinished proto.ID
	// listID is the id of the last list, and answer receives the mapper's answer to it.
	listID int64
	answer chan proto.Result
}

// New returns the front, or nil unless the dialect draft is on and there is a broker.
func New(h *host.Host) (agent.Front, error) {
	if !built || !slices.Contains(h.Settings.Fronts(), name) {
		return nil, nil
	}
	// The list ids start at a random number, so that a late answer to an earlier run matches no list of this run.
	f := &front{host: h, port: h.Engine.Port(name), listID: rand.Int64N(1 << 30)}
	f.port.KeepOrder()
	engine.MirrorTo(f.port, requestlog.DraftNote{})
	link := &mqtt.Link{
		Host: h, Front: name, Service: host.Broker, Broker: h.Settings.Broker,
		Handle: f.handle, SessionLost: f.port.NewSession, Serve: f.serve,
		Filters: []string{requests, listStatuses}, EchoTopics: []string{lists, statuses},
	}
	link.Broker.ClientID += "-" + name
	return link, nil
}

func (f *front) handle(m mqtt.Message) {
	switch {
	case len(m.Payload) == 0: // it clears a retained message
	case m.Topic == requests:
		f.handleRequest(&m)
	case m.Topic == listStatuses:
		f.handleListStatus(&m)
	}
}

// handleRequest gives the request an id, RANDOM-SUM. The same text may be a retry
// that must run, so only the packet id shows a redelivery.
func (f *front) handleRequest(m *mqtt.Message) {
	sum := sha256.Sum256(m.Payload)
	suffix := fmt.Sprintf("-%x", sum[:6])
	var last agent.Sighting
	seen := f.port.Seen("")
	for _, s := range seen {
		if strings.HasSuffix(s.ID.Text(), suffix) && (m.Retained || m.Again && m.Packet == s.Packet) {
			logx.Infof("%s: a request that the broker has sent before is ignored", name)
			return
		} else if s.Pending && s.Number >= last.Number {
			last = s
		}
	}
	op, requested, invalid := proto.ParseDraftUpdate(m.Payload)
	if op.ID = proto.TextID(fmt.Sprint(rand.Int64N(1<<40), suffix)); m.TooLarge {
		invalid = proto.ErrTooLarge
	}
	f.mu.Lock()
	if last.Pending && last.ID != f.lastFinished && strings.HasSuffix(last.ID.Text(), suffix) && invalid == nil {
		op.ID = last.ID // the engine treats it as a duplicate
	}
	f.mu.Unlock()
	stale := m.Retained && len(seen) >= fsstate.MaxRecent // with no id, an old request must never pass for new
	request := agent.Request{Operation: op, Invalid: invalid, Context: requested, Packet: m.Packet, Again: m.Retained, Stale: stale}
	if _, err := f.port.Submit(request); err != nil {
		logx.Warnf("%s: %v is ignored: %v", name, &op, err)
	}
}

func (f *front) handleListStatus(m *mqtt.Message) {
	id, answer, err := proto.ParseDraftListStatus(m.Payload)
	switch {
	case err != nil:
		logx.Warnf("%s: a message on %s is ignored: %v", name, listStatuses, err)
		return
	case answer.Status == proto.Failed:
		logx.Warnf("%s: the mapper refused list %d: %s", name, id, answer.Reason)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if id == f.listID {
		select {
		case f.answer <- answer:
		default: // the first answer counts
		}
	}
}

// serve sends the results of an earlier run, and then pushes the list.
func (f *front) serve(ctx context.Context, s *mqtt.Session) error {
	send := func(ctx context.Context, r *agent.Report) error { return f.send(ctx, s, r) }
	if err := f.port.CatchUp(ctx, send); err != nil {
		return err
	}
	if !f.pushed {
		f.pushed = true
		f.askForList()
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	go func() {
		for {
			select {
			case <-f.port.ChangedByOthers():
				f.askForList()
			case <-ctx.Done():
				return
			}
		}
	}()
	return f.port.Deliver(ctx, send)
}

func (f *front) askForList() {
	if _, err := f.port.Submit(agent.Request{Operation: proto.Operation{Kind: proto.KindList}}); err != nil {
		logx.Warnf("%s: the list is not pushed: %v", name, err)
	}
}

func (f *front) send(ctx context.Context, s *mqtt.Session, r *agent.Report) error {
	// An update that was interrupted behind another never had its "executing".
	behind := f.lastFinished != "" && f.lastFinished != r.Operation.ID
	switch {
	case r.Operation.Kind == proto.KindList:
		return f.push(ctx, s, r.Result.List)
	case r.Result.Status == proto.Executing:
		return sendStatus(ctx, s, &r.Result, nil)
	case !r.Announced && (behind || !r.Interrupted) && f.announced != r.Number:
		if err := sendStatus(ctx, s, &proto.Result{Status: proto.Executing}, nil); err != nil {
			return err
		}
		f.announced = r.Number
	}
	result, requested := r.Result, r.Context
	known := result.Status == proto.Successful || len(result.Failures) > 0 // whether each module's result is known
	// An interrupted update fails at once, and the list of the start follows it.
	if result.List != nil && !r.Interrupted {
		problem, err := f.sendListAndWait(ctx, s, result.List)
		switch {
		case err != nil:
			return err
		case problem != "" && result.Status == proto.Successful:
			result = proto.Failure("Every change was made, but " + problem)
		case problem != "":
			result.Reason += "; also, " + problem
		}
	}
	if !known || result.Status == proto.Successful {
		requested = nil
	}
	f.mu.Lock()
	f.lastFinished = r.Operation.ID
	f.mu.Unlock()
	return sendStatus(ctx, s, &result, requested)
}

func sendStatus(ctx context.Context, s *mqtt.Session, whole *proto.Result, requested []byte) error {
	return s.PublishResult(ctx, whole, func(result *proto.Result) mqtt.Outgoing {
		if result != whole {
			requested = nil // the details are what did not fit
		}
		return mqtt.Outgoing{Topic: statuses, Body: func(w io.Writer) error { return proto.WriteDraftStatus(w, result, requested) }}
	})
}

// push sends a list on which no update depends, and does not wait for the answer.
func (f *front) push(ctx context.Context, s *mqtt.Session, list *proto.List) error {
	if list == nil {
		return nil
	}
	_, err := f.publishList(ctx, s, list)
	if mqtt.IsRefused(err) {
		logx.Errorf("%s: the list is not pushed: %v", name, err)
		return nil
	}
	return err
}

// sendListAndWait sends a list, and waits for the mapper's answer. problem says why the mapper does not have the list.
func (f *front) sendListAndWait(ctx context.Context, s *mqtt.Session, list *proto.List) (problem string, err error) {
	answer, err := f.publishList(ctx, s, list)
	if mqtt.IsRefused(err) {
		return "the software list was not sent, because " + err.Error(), nil
	} else if err != nil {
		return "", err
	}
	timeout := f.host.Settings.DraftListTimeout
	select {
	case v := <-answer:
		if v.Status == proto.Failed {
			problem = "the mapper refused the software list"
		}
		if problem != "" && v.Reason != "" {
			problem += ": " + v.Reason
		}
		return problem, nil
	case <-time.After(timeout):
		return fmt.Sprintf("the mapper did not accept the software list within %v (draft-list-timeout)", timeout), nil
	case <-ctx.Done():
		return "", context.Cause(ctx)
	}
}

func (f *front) publishList(ctx context.Context, s *mqtt.Session, list *proto.List) (<-chan proto.Result, error) {
	answer := make(chan proto.Result, 1)
	f.mu.Lock()
	if !f.unsent {
		f.listID++
	}
	id := f.listID
	f.answer = answer
	f.mu.Unlock()
	err := s.Publish(ctx, mqtt.Outgoing{Topic: lists, Body: func(w io.Writer) error { return proto.WriteDraftList(w, id, list) }})
	f.unsent = err != nil && !mqtt.IsRefused(err)
	return answer, err
}
