// Package mqtt keeps a front connected to a broker, for ever.
//
// It uses paho for one connection at a time. It does not use paho's reconnection, resending or storage, which can report success
// for a message that never arrived, and can change the order. The engine's outbox does the resending.
package mqtt

import (
	"context"
	"errors"
	"fmt"
	"time"

	"sm-agent/agent/host"
	"sm-agent/agent/internal/backoff"
	"sm-agent/agent/settings"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

const (
	connectTimeout = 30 * time.Second
	// stableTime is how long a connection must last for the back-off to be reset.
	stableTime = 10 * time.Second
)

// Link is one client of a broker. Set its fields, then call Run.
type Link struct {
	Host *host.Host
	// Front names the link in events and logs.
	Front   string
	Service host.Service
	Broker  settings.Broker
	// CleanSession is for a server that keeps no sessions.
	CleanSession bool
	// Will is published by the broker if the link dies, and by the link when it stops.
	Will *Outgoing
	// Filters are subscribed to at QoS 1, at each connect.
	Filters []string
	// OptionalFilters are like Filters, but the broker may refuse them.
	OptionalFilters []string
	// BeforeSubscribe, if set, may publish on each new connection before it subscribes.
	BeforeSubscribe func(context.Context, *Session) error
	// EchoTopics are topics that the link both publishes and subscribes to, to detect dropped messages; see Session.Publish.
	EchoTopics []string
	// MaxPayload is the most that Handle is given. The default is the limit of a request.
	MaxPayload int
	// Handle gets each message, in order, and must not wait for the network.
	// The message is acknowledged when it returns.
	Handle func(Message)
	// SessionLost, if set, is called when the broker turns out to have no session
	// for the link, before that connection's first message.
	SessionLost func()
	// Serve runs once for each connection. Its context ends with the connection,
	// and its return ends the connection.
	Serve func(context.Context, *Session) error

	disconnects disconnects
}

// Message is a message from the broker.
type Message struct {
	Topic    string
	Retained bool
	// Stale means that the message is retained, and that the broker has kept the session. A message
	// published with QoS 1 since the last connection would also arrive as a new one.
	Stale bool
	// Payload may be changed. If TooLarge, it is an object of only the top-level
	// "id" and "status" of the real one.
	Payload  []byte
	TooLarge bool
	// Again means that the message may be a redelivery. A redelivery within one session has the same Packet.
	Again  bool
	Packet uint16
}

// Run connects, and connects again, until ctx ends.
func (l *Link) Run(ctx context.Context) {
	pauses := backoff.Backoff{First: 500 * time.Millisecond, Max: time.Minute}
	if isLocal(l.Broker.URL) {
		pauses = backoff.Backoff{First: 250 * time.Millisecond, Max: 4 * time.Second} // a local attempt is cheap
	}
	lastError := ""
	for attempt := 0; ctx.Err() == nil; attempt++ {
		woken := l.Host.Woken()
		session, err := l.connect(ctx, attempt)
		if err == nil {
			began := time.Now()
			l.Host.Emit(proto.Event{Type: proto.ConnectionUp, Front: l.Front, Message: session.endpoint})
			err = session.serve(ctx)
			if ctx.Err() != nil {
				return
			}
			l.Host.Emit(proto.Event{Type: proto.ConnectionDown, Front: l.Front, Message: err.Error()})
			if lastError = ""; time.Since(began) > stableTime {
				pauses.Reset()
			}
		} else if message := cause(err); message != lastError && ctx.Err() == nil {
			if lastError = message; attempt == 0 { // so that the status shows a link that was never up
				l.Host.Emit(proto.Event{Type: proto.ConnectionDown, Front: l.Front, Message: err.Error() + "; trying again until it works"})
			} else {
				logx.Warnf("%s: %v; trying again until it works", l.Front, err)
			}
		}
		select {
		case <-time.After(pauses.Next()):
		case <-woken:
		case <-ctx.Done():
		}
	}
}

// cause is the innermost error, which leaves out port numbers that change each time.
func cause(err error) string {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err.Error()
}

// Check connects once, in place of Run. It does not disturb the session of a running agent.
func (l *Link) Check(ctx context.Context) error {
	l.Broker.ClientID += "-check"
	l.CleanSession, l.Will, l.Handle = true, nil, func(Message) {}
	session, err := l.connect(ctx, 0)
	if err == nil {
		session.close()
	}
	return err
}

// Reach opens a connection, with its tunnel and TLS, and closes it. It is for a server at which a second login would end the first.
func (l *Link) Reach(ctx context.Context) error {
	endpoint, err := l.endpoint(ctx, 0)
	if err != nil {
		return err
	}
	raw, err := l.dial(ctx, endpoint, l.Broker)
	if err != nil {
		return fmt.Errorf("cannot connect to %s: %w", endpoint, err)
	}
	raw.Close()
	return nil
}

func (l *Link) endpoint(ctx context.Context, attempt int) (string, error) {
	endpoints, err := l.Host.Discovery.Endpoints(ctx, l.Service, l.Broker.URL)
	if err == nil && len(endpoints) == 0 {
		err = errors.New("there is none")
	}
	if err != nil {
		return "", fmt.Errorf("cannot find the %s: %w", l.Service, err)
	}
	return endpoints[attempt%len(endpoints)], nil
}

func (l *Link) connect(ctx context.Context, attempt int) (*Session, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	endpoint, err := l.endpoint(ctx, attempt)
	if err != nil {
		return nil, err
	}
	broker := l.currentBroker()
	raw, err := l.dial(ctx, endpoint, broker)
	var session *Session
	if err == nil {
		session, err = l.open(ctx, endpoint, broker, raw)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot connect to %s: %w", endpoint, err)
	}
	return session, nil
}
