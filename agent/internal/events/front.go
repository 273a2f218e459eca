package events

import (
	"context"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/agent/internal/mqtt"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

const frontName = "events"

// NewFront is a host.NewFront that publishes this run's events, if events-topic
// is set. It has a link of its own, so that no result waits behind an event.
func (l *Log) NewFront(h *host.Host) (agent.Front, error) {
	topic, broker := h.Settings.EventsTopic, h.Settings.Broker
	if topic == "" {
		return nil, nil
	} else if broker.URL == "" {
		logx.Warnf("events-topic has no effect, since broker is none")
		return nil, nil
	}
	broker.ClientID += "-" + frontName
	first, _ := l.Span()
	reader := l.After(first - 1)
	return &mqtt.Link{
		Host: h, Front: frontName, Service: host.Broker, Broker: broker, CleanSession: true,
		Handle: func(mqtt.Message) {},
		Serve:  func(ctx context.Context, s *mqtt.Session) error { return publish(ctx, s, topic, reader) },
	}, nil
}

func publish(ctx context.Context, s *mqtt.Session, topic string, reader *Reader) error {
	// Sending outlasts ctx by a moment, for the agent's last events.
	sending, stop := context.WithCancel(context.Background())
	defer stop()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, stop) })()
	for {
		ending := ctx.Err() != nil
		more, err := reader.Drain(func(e *proto.Event) error {
			err := s.Publish(sending, mqtt.Outgoing{Topic: topic, Body: mqtt.Text(string(proto.MarshalEvent(e)))})
			if mqtt.IsRefused(err) {
				logx.Warnf("%s: event %d is dropped: %v", frontName, e.Seq, err)
				return nil
			}
			return err
		})
		if err != nil || ending {
			return err
		}
		select {
		case <-more:
		case <-ctx.Done():
		}
	}
}
