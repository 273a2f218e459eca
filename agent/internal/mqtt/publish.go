package mqtt

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"strings"
	"time"
)

const (
	// ackTimeout is how long to wait for a PUBACK from a broker that answers pings.
	ackTimeout = 5 * time.Minute
	// echoTimeout is how long to wait, after the PUBACK, for the broker to deliver the link's own message (its echo).
	echoTimeout = 3 * time.Second
	// maxEchoTimeouts bounds the wait for an echo that may be queued behind other messages.
	maxEchoTimeouts = 20
	// A message counts as refused once the broker has disconnected maxDisconnects times in a row, each within disconnectWindow
	// of sending it. This expires after refusalTime, because the cause may have been a bad network.
	maxDisconnects   = 3
	disconnectWindow = 5 * time.Second
	refusalTime      = 10 * time.Minute
	// smallPayload is assumed to fit any broker, so such a message never counts as refused.
	smallPayload = 256
)

// Body writes a payload. It is called twice, and must write the same each time.
type Body func(io.Writer) error

// Text is the Body of a payload that is in memory.
func Text(payload string) Body {
	return func(w io.Writer) error {
		_, err := io.WriteString(w, payload)
		return err
	}
}

// Outgoing is a message for the broker.
type Outgoing struct {
	Topic  string
	Retain bool
	Body   Body
}

// refusal is the error for a message that can never be sent, although the connection works.
type refusal struct{ reason string }

func (e *refusal) Error() string { return e.reason }

// IsRefused reports whether err is a refusal.
func IsRefused(err error) bool {
	_, refused := errors.AsType[*refusal](err)
	return refused
}

// echo is a published message, as it is expected back.
type echo struct {
	topic string
	size  int64
	seen  chan struct{}
}

// Publish sends a message at QoS 1, and returns nil once the broker has it. Any
// error ends the session, unless IsRefused.
//
// MQTT 3.1.1 has no way to refuse a message. If one is too large, a broker either disconnects, or acknowledges and drops it. Publish
// detects the first by counting disconnects. It detects the second by the missing echo, if the last echo came on the same topic.
func (s *Session) Publish(ctx context.Context, m Outgoing) error {
	s.publishing.Lock()
	defer s.publishing.Unlock()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	sum := crc32.NewIEEE()
	measured := &countingWriter{w: sum}
	if err := m.Body(measured); err != nil {
		return &refusal{"the message could not be made: " + err.Error()}
	}
	l, size, key := s.link, measured.total, sum.Sum32()
	tooLarge := &refusal{fmt.Sprintf("the broker does not take a message of %d bytes", size)}
	switch {
	case m.Topic == "" || len(m.Topic) > 65535 || strings.ContainsAny(m.Topic, "+#\x00"):
		return &refusal{"the topic is not valid"}
	case size > maxPacket-int64(len(m.Topic))-4, l.disconnects.count(key, time.Now()) >= maxDisconnects:
		return tooLarge
	}

	expected := &echo{topic: m.Topic, size: size, seen: make(chan struct{})}
	s.awaited.Store(expected)
	began := time.Now()
	if err := s.send(ctx, m, size); err != nil {
		if size > smallPayload && !errors.Is(err, serverUnavailable) && time.Since(began) < disconnectWindow {
			l.disconnects.add(key, time.Now())
		} else {
			delete(l.disconnects, key)
		}
		s.end(err)
		return err
	}
	delete(l.disconnects, key)
	return s.awaitEcho(ctx, expected, tooLarge)
}

func (s *Session) send(ctx context.Context, m Outgoing, size int64) error {
	ctx, cancel := context.WithTimeoutCause(ctx, ackTimeout, errors.New("the broker does not acknowledge a message"))
	defer cancel()
	s.conn.setBody(&sizedBody{m.Body, size})
	return s.await(ctx, s.client.Publish(m.Topic, 1, m.Retain, ""))
}

func (s *Session) awaitEcho(ctx context.Context, expected *echo, dropped error) error {
	if echoTopic := s.echoTopic.Load(); expected.size <= smallPayload || echoTopic == nil || *echoTopic != expected.topic {
		return nil
	}
	if s.Await(ctx, expected.seen) || ctx.Err() != nil { // the PUBACK counts if the wait was cancelled
		return nil
	}
	return dropped
}

// Await waits for arrived, which signals an expected message, and reports whether it
// came. It gives up once the broker sends nothing more.
func (s *Session) Await(ctx context.Context, arrived <-chan struct{}) bool {
	for range maxEchoTimeouts {
		before := s.received.Load()
		select {
		case <-arrived:
			return true
		case <-ctx.Done():
			return false
		case <-time.After(echoTimeout):
		}
		if s.received.Load() == before {
			break
		}
	}
	return false
}

// disconnects counts, by checksum, how often the broker has disconnected at a message.
type disconnects map[uint32]disconnect

type disconnect struct {
	count int
	last  time.Time
}

func (h *disconnects) count(key uint32, now time.Time) int {
	if entry := (*h)[key]; now.Sub(entry.last) < refusalTime {
		return entry.count
	}
	return 0
}

func (h *disconnects) add(key uint32, now time.Time) {
	if *h == nil || len(*h) > 16 {
		*h = disconnects{}
	}
	(*h)[key] = disconnect{h.count(key, now) + 1, now}
}
