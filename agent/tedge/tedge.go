// Package tedge is the front for thin-edge.io's tedge/commands topics.
package tedge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/agent/internal/mqtt"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

const (
	name = "tedge"
	// manyChanges is how many make it likely that the request log has dropped a retained one.
	manyChanges = 500
)

type front struct {
	host        *host.Host
	port        *agent.Port
	kinds       []proto.Kind
	healthTopic string
	healthAsked mqtt.Signal
}

// New returns the front, or nil unless the dialect tedge is on and there is a broker.
func New(h *host.Host) (agent.Front, error) {
	s := h.Settings
	if !built || !slices.Contains(s.Fronts(), name) {
		return nil, nil
	}
	f := &front{
		host: h, port: h.Engine.Port(name), kinds: h.Engine.Kinds(), healthTopic: proto.TedgeHealth + s.ServiceName, healthAsked: mqtt.NewSignal(),
	}
	down := f.health(fmt.Sprintf(`{"status":"down","pid":%d}`, os.Getpid()))
	link := &mqtt.Link{
		Host: h, Front: name, Service: host.Broker, Broker: s.Broker,
		Will: &down, Handle: f.handle, Serve: f.serve,
		Filters: []string{proto.TedgeHealthCheck, proto.TedgeHealthCheck + "/" + s.ServiceName},
	}
	for _, kind := range f.kinds {
		link.Filters = append(link.Filters, proto.TedgeRequests+kind.TedgeCommand())
		link.EchoTopics = append(link.EchoTopics, proto.TedgeResponses+kind.TedgeCommand())
	}
	return link, nil
}

func (f *front) handle(m mqtt.Message) {
	if strings.HasPrefix(m.Topic, proto.TedgeHealthCheck) {
		f.healthAsked.Raise()
		return
	}
	i := slices.IndexFunc(f.kinds, func(kind proto.Kind) bool { return m.Topic == proto.TedgeRequests+kind.TedgeCommand() })
	if i < 0 || len(m.Payload) == 0 { // an empty message clears a retained one
		logx.Debugf("%s: nothing to do for a message on %s", name, m.Topic)
		return
	}
	op, invalid := proto.ParseRequest(f.kinds[i], m.Payload)
	if m.TooLarge {
		invalid = proto.ErrTooLarge
	}
	if op.ID == "" {
		if invalid == nil {
			invalid = errors.New("id: is missing")
		}
		logx.Warnf("%s: a request on %s has no id to answer to: %v", name, m.Topic, invalid)
		return
	}
	if s := f.host.Settings; strings.HasPrefix(op.ID.Text(), "c8y-mapper") && slices.Contains(s.Dialects, "te") && s.TeRoot+"/"+s.TeDevice == "te/device/main//" {
		logx.Debugf("%s: %v is left to te: thin-edge.io's mapper copies its commands here, for older agents", name, &op)
		return
	}
	// A broker keeps no message of QoS 0 for a session, so such a one may well be new.
	stale := m.Stale && (m.Packet != 0 || len(f.port.Seen("")) > manyChanges)
	_, err := f.port.Submit(agent.Request{
		Operation: op, Invalid: invalid, Again: m.Again || m.Retained, Stale: stale, IgnoreIfBusy: !f.host.Settings.QueueWhenBusy,
	})
	if err != nil {
		logx.Warnf("%s: %v is ignored: %v", name, &op, err)
	}
}

// serve first sends the results of an earlier run, and then the capabilities, which tell a mapper that it may send work.
func (f *front) serve(ctx context.Context, s *mqtt.Session) error {
	send := func(ctx context.Context, r *agent.Report) error {
		return s.PublishResult(ctx, &r.Result, func(result *proto.Result) mqtt.Outgoing {
			return mqtt.Outgoing{
				Topic: proto.TedgeResponses + r.Operation.Kind.TedgeCommand(),
				Body:  func(w io.Writer) error { return proto.WriteResponse(w, r.Operation.ID, result) },
			}
		})
	}
	// The protocol has no capability for a restart. Those for software need a plugin.
	undeclared := slices.DeleteFunc(slices.Clone(f.kinds), func(kind proto.Kind) bool { return kind == proto.KindRestart })
	declare := func() (err error) {
		undeclared = slices.DeleteFunc(undeclared, func(kind proto.Kind) bool {
			if err != nil || strings.HasPrefix(kind.TedgeCommand(), "software/") && len(f.host.Engine.Types()) == 0 {
				return false
			}
			err = s.Publish(ctx, mqtt.Outgoing{Topic: proto.TedgeCapabilities + kind.TedgeCommand(), Body: mqtt.Text("")})
			return true
		})
		return err
	}

	if err := s.Publish(ctx, f.up()); err != nil {
		return err
	}
	return s.Answering(ctx, f.healthAsked, f.up, func() error {
		if err := f.port.CatchUp(ctx, send); err != nil {
			return err
		}
		if err := declare(); err != nil {
			return err
		}
		return f.port.Deliver(ctx, func(ctx context.Context, r *agent.Report) error {
			if err := declare(); err != nil { // the first plugin may have just been found
				return err
			}
			return send(ctx, r)
		})
	})
}

func (f *front) up() mqtt.Outgoing {
	return f.health(fmt.Sprintf(`{"status":"up","pid":%d,"time":%d}`, os.Getpid(), time.Now().Unix()))
}

func (f *front) health(payload string) mqtt.Outgoing {
	return mqtt.Outgoing{Topic: f.healthTopic, Retain: true, Body: mqtt.Text(payload)}
}
