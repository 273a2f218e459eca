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
	// ackTimeout is how long a broker that answers pings may keep a PUBACK back.
	ackTimeout = 5 * time.Minute
	// echoTimeout is how long after its PUBACK a message's echo may come.
	echoTimeout = 3 * time.Second
	// maxEchoTimeouts bounds the wait for an echo that may be queued behind other messages.
	maxEchoTimeouts = 20
	// A message counts as refused once the broker has hung up on it maxHangUps
	// times in a row, each within hangUpWindow. That holds for hangUpMemory: the
	// cause may have been a bad line, and a software list comes again unchanged.
	maxHangUps   = 3
	hangUpWindow = 5 * time.Second
	hangUpMemory = 10 * time.Minute
	// smallPayload is taken to fit any broker, so it is never given up on.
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

// refusal says that a message will never get through, though the
// connection is good.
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
// MQTT 3.1.1 has no way to refuse a message. Given one that is too large, a
// broker hangs up, or acknowledges it and drops it. The first is noticed by
// counting. The second is noticed on a topic that the link subscribes to, by
// the missing echo, if the last echo shows that they come on that topic.
func (s *Session) Publish(ctx context.Context, m Outgoing) error {
	s.publishing.Lock()
	defer s.publishing.Unlock()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	sum := crc32.NewIEEE()
	measured := &meter{w: sum}
	if err := m.Body(measured); err != nil {
		return &refusal{"the message could not be made: " + err.Error()}
	}
	l, size, key := s.link, measured.total, sum.Sum32()
	tooLarge := &refusal{fmt.Sprintf("the broker does not take a message of %d bytes", size)}
	switch {
	case m.Topic == "" || len(m.Topic) > 65535 || strings.ContainsAny(m.Topic, "+#\x00"):
		return &refusal{"the topic is not valid"}
	case size > maxPacket-int64(len(m.Topic))-4, l.hangUps.count(key, time.Now()) >= maxHangUps:
		return tooLarge
	}

	expected := &echo{topic: m.Topic, size: size, seen: make(chan struct{})}
	s.awaited.Store(expected)
	began := time.Now()
	if err := s.send(ctx, m, size); err != nil {
		if size > smallPayload && time.Since(began) < hangUpWindow {
			l.hangUps.add(key, time.Now())
		} else {
			delete(l.hangUps, key)
		}
		s.end(err)
		return err
	}
	delete(l.hangUps, key)
	return s.awaitEcho(ctx, expected, tooLarge)
}

func (s *Session) send(ctx context.Context, m Outgoing, size int64) error {
	ctx, cancel := context.WithTimeoutCause(ctx, ackTimeout, errors.New("the broker does not acknowledge a message"))
	defer cancel()
	s.conn.setBody(&sizedBody{m.Body, size})
	return s.await(ctx, s.client.Publish(m.Topic, 1, m.Retain, ""))
}

func (s *Session) awaitEcho(ctx context.Context, expected *echo, dropped error) error {
	if echoing := s.echoing.Load(); expected.size <= smallPayload || echoing == nil || *echoing != expected.topic {
		return nil
	}
	if s.Await(ctx, expected.seen) || ctx.Err() != nil { // it was acknowledged, and nothing says otherwise
		return nil
	}
	return dropped
}

// Await reports whether arrived, which stands for a message that the broker is
// to send, has fired. It gives up once the broker has fallen silent.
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

// hangUps has, by checksum, how often messages have cost the connection.
type hangUps map[uint32]hangUp

type hangUp struct {
	count int
	last  time.Time
}

func (h *hangUps) count(key uint32, now time.Time) int {
	if entry := (*h)[key]; now.Sub(entry.last) < hangUpMemory {
		return entry.count
	}
	return 0
}

func (h *hangUps) add(key uint32, now time.Time) {
	if *h == nil || len(*h) > 16 {
		*h = hangUps{}
	}
	(*h)[key] = hangUp{h.count(key, now) + 1, now}
}
