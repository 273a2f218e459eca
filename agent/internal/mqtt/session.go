package mqtt

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"

	"sm-agent/agent/settings"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

// Session is one connection of a link.
type Session struct {
	link     *Link
	endpoint string
	conn     *conn
	client   paho.Client
	inbox    *inbox
	resumed  atomic.Bool   // whether the broker had kept the session
	handled  chan struct{} // closed when the last message has been handled

	alive context.Context // ends with the connection
	end   context.CancelCauseFunc

	publishing sync.Mutex // one message is in flight at a time
	awaited    atomic.Pointer[echo]
	echoTopic  atomic.Pointer[string] // the topic of the last echo
	received   atomic.Uint32          // how many messages have come
}

func (l *Link) open(ctx context.Context, endpoint string, broker settings.Broker, raw net.Conn) (*Session, error) {
	s := &Session{
		link: l, endpoint: endpoint, inbox: newInbox(), handled: make(chan struct{}),
		conn: newConn(raw, cmp.Or(l.MaxPayload, proto.MaxRequestBytes)),
	}
	s.conn.backlog, s.conn.onMessage = true, s.noteEcho
	s.alive, s.end = context.WithCancelCause(context.Background())
	s.conn.onRefusal = s.end
	options := paho.NewClientOptions().
		AddBroker(endpoint).
		SetCustomOpenConnectionFn(func(*url.URL, paho.ClientOptions) (net.Conn, error) { return s.conn, nil }).
		SetProtocolVersion(4). // otherwise paho retries a refused password with MQTT 3.1
		SetClientID(l.Broker.ClientID).
		SetUsername(broker.Username).
		SetPassword(broker.Password).
		SetCleanSession(l.CleanSession).
		SetKeepAlive(l.Broker.KeepAlive).
		SetPingTimeout(max(l.Broker.KeepAlive/2, 5*time.Second)).
		SetConnectTimeout(connectTimeout).
		SetAutoReconnect(false).
		SetAutoAckDisabled(true).
		SetDefaultPublishHandler(s.receive). // set first: queued messages come before the SUBACK
		SetConnectionLostHandler(func(_ paho.Client, err error) { s.end(fmt.Errorf("connection lost: %w", err)) })
	if will := l.Will; will != nil {
		var payload bytes.Buffer
		_ = will.Body(&payload) // a Buffer takes every write
		options.SetBinaryWill(will.Topic, payload.Bytes(), 1, will.Retain)
	}
	s.client = paho.NewClient(options)
	go s.handle()

	token := s.client.Connect()
	err := s.await(ctx, token)
	if err == nil {
		if s.resumed.Store(token.(*paho.ConnectToken).SessionPresent()); l.SessionLost != nil && !s.resumed.Load() {
			l.SessionLost()
		}
		if l.BeforeSubscribe != nil {
			err = l.BeforeSubscribe(ctx, s)
		}
	}
	if err == nil {
		err = s.subscribe(ctx)
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// subscribe is done at each connect, as the broker may have forgotten the session.
func (s *Session) subscribe(ctx context.Context) error {
	filters := map[string]byte{}
	if isLocal(s.endpoint) { // elsewhere, echoes would double the data used
		for _, topic := range s.link.EchoTopics {
			filters[topic] = 0
		}
	}
	for _, filter := range slices.Concat(s.link.Filters, s.link.OptionalFilters) {
		filters[filter] = 1
	}
	if len(filters) == 0 {
		return nil
	}
	token := s.client.SubscribeMultiple(filters, nil)
	if err := s.await(ctx, token); err != nil {
		return err
	}
	for filter, code := range token.(*paho.SubscribeToken).Result() {
		if code == 0x80 && slices.Contains(s.link.Filters, filter) {
			return errors.New("the broker refused the subscription to " + filter)
		}
	}
	return nil
}

// await waits for a token or for the end of the connection, because paho leaves some tokens open when the connection is lost.
func (s *Session) await(ctx context.Context, token paho.Token) error {
	select {
	case <-token.Done():
	case <-s.alive.Done():
	case <-ctx.Done():
	}
	select {
	case <-token.Done():
		if token.Error() != nil && isServerRefusal(context.Cause(s.alive)) {
			return context.Cause(s.alive)
		}
		return token.Error()
	default:
		return cmp.Or(context.Cause(s.alive), context.Cause(ctx))
	}
}

// noteEcho marks the awaited echo as seen. receive cannot do that: paho may call it after a later PUBACK, when another echo is awaited.
func (s *Session) noteEcho(topic []byte, size int) {
	if e := s.awaited.Load(); e != nil && e.topic == string(topic) && e.size == int64(size) && s.awaited.CompareAndSwap(e, nil) {
		s.echoTopic.Store(&e.topic)
		close(e.seen)
	}
}

// receive runs on paho's reader, and must not delay it.
func (s *Session) receive(_ paho.Client, m paho.Message) {
	if m.Qos() > 0 || !slices.Contains(s.link.EchoTopics, m.Topic()) {
		s.received.Add(1)
		s.inbox.put(m)
	}
}

func (s *Session) handle() {
	defer close(s.handled)
	for m := s.inbox.take(); m != nil; m = s.inbox.take() {
		// The broker will deliver an unacknowledged message again, so it is handled then.
		if s.alive.Err() != nil && m.Qos() > 0 && !s.link.CleanSession {
			continue
		}
		size, payload := splitPayload(m.Payload())
		s.link.Handle(Message{
			Topic: m.Topic(), Retained: m.Retained(), Stale: m.Retained() && s.resumed.Load(),
			Payload: payload, TooLarge: size > s.conn.limit,
			Again: m.Duplicate(), Packet: m.MessageID(),
		})
		m.Ack()
	}
}

// serve runs the session to its end, and says what ended it.
func (s *Session) serve(ctx context.Context) error {
	defer s.close()
	serving, stop := context.WithCancelCause(s.alive)
	defer stop(nil)
	defer context.AfterFunc(ctx, func() { stop(errors.New("the agent is stopping")) })()
	err := s.link.Serve(serving, s)

	if will := s.link.Will; will != nil && ctx.Err() != nil && s.alive.Err() == nil {
		// A broker discards the will after a clean disconnect.
		last, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		if err := s.Publish(last, *will); err != nil {
			logx.Debugf("%s: %v", s.link.Front, err)
		}
	}
	return cmp.Or(context.Cause(serving), err, errors.New("the connection was given up"))
}

// close disconnects cleanly only if the session is healthy. Otherwise the broker publishes the will.
func (s *Session) close() {
	if s.alive.Err() == nil {
		s.client.Disconnect(250)
	}
	s.end(net.ErrClosed)
	s.conn.Close()
	s.inbox.close()
	<-s.handled
}
