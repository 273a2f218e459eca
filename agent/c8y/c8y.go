// Package c8y is the front for Cumulocity, and the mapper that runs it alone.
//
//	c8y.go        the link, and what comes in on it
//	pending.go    which of the cloud's operations is next
//	talk.go       what is said on a connection, and in which order
//	status.go     statuses, each pinned on the right operation
//	declare.go    supported operations, types and the software list
//	token.go      the login for the tenant's files
//	cert.go       the device's name and certificate
//	mapper.go     another agent in the engine's place
package c8y

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/agent/internal/mqtt"
	"sm-agent/agent/settings"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/internal/text"
	"sm-agent/proto"
	"sm-agent/proto/smartrest"
)

const (
	name = "c8y"

	topicUp       = "s/us"
	topicDown     = "s/ds"
	topicErrors   = "s/e"
	topicAskToken = "s/uat"
	topicToken    = "s/dat"
)

// worker runs the operations: the engine, or another agent.
type worker interface {
	Submit(agent.Request) (int64, error)
	Owed() []proto.ID
	CatchUp(context.Context, agent.Sender) error
	Deliver(context.Context, agent.Sender) error
}

type front struct {
	host     *host.Host
	settings *settings.C8y
	deviceID string
	prefix   string // of each topic
	tokens   tokens
	worker   worker
	// types returns the software types, and whether software can be managed at all.
	types func() ([]string, bool)
	// changed receives when the software has changed behind the cloud's back.
	changed <-chan struct{}
	stirred mqtt.Signal // there is news under mu

	mu      sync.Mutex // guards the fields below, which the link's handler shares
	pending pending
	bridges []bridge
	// epoch counts the times that the way to the cloud has opened anew.
	epoch   int
	greeted bool

	// Only the connection's goroutine uses the rest.
	declared [2]string // the last 114 and 143
	listing  proto.ID  // the list that is awaited
	outdated bool      // whether the cloud needs another
	progress
}

// bridge is a topic on which a bridge tells its state.
type bridge struct {
	topic    string
	up, down bool
}

// New makes the front, if the setting c8y turns it on.
func New(h *host.Host) (agent.Front, error) {
	if !built || !h.Settings.C8y.On() {
		return nil, nil
	}
	f, link, err := newFront(h, "-"+name)
	if err != nil {
		return nil, err
	}
	port := h.Engine.Port(name)
	f.worker, f.changed = port, port.ChangedByOthers()
	f.types = func() ([]string, bool) {
		types := h.Engine.Types()
		return types, len(types) > 0
	}
	h.Logins = append(h.Logins, f.tokens.credentials)
	return link, nil
}

func newFront(h *host.Host, clientSuffix string) (*front, *mqtt.Link, error) {
	s := h.Settings
	id, err := deviceID(h)
	if err != nil {
		return nil, nil, err
	}
	f := &front{host: h, settings: &s.C8y, deviceID: id, stirred: mqtt.NewSignal()}
	// The cloud keeps no session. Whatever is missed is asked for with 500.
	link := &mqtt.Link{
		Host: h, Front: name, Service: host.Cumulocity, Broker: s.C8y.Tenant, CleanSession: true, Handle: f.handle, Serve: f.serve,
	}
	if link.Broker.ClientID = id; s.C8y.Bridge {
		if s.Broker.URL == "" {
			return nil, nil, errors.New("c8y = bridge needs a broker")
		}
		f.prefix, link.Service, link.Broker = "c8y/", host.Broker, s.Broker
		link.Broker.ClientID += clientSuffix
		for _, topic := range bridgeTopics(s.C8y.BridgeTopics) {
			f.bridges, link.Filters = append(f.bridges, bridge{topic: topic}), append(link.Filters, topic)
		}
	} else if link.Broker.Username == "" {
		link.Broker.TLS.Cert, link.Broker.TLS.Key = certFiles(s)
		if certified, err := commonName(link.Broker.TLS.Cert); err == nil && certified != id {
			logx.Warnf("%s: the certificate is for %q and c8y-device-id is %q; Cumulocity will refuse that", name, certified, id)
		}
	}
	link.Filters = append(link.Filters, f.prefix+topicDown, f.prefix+topicErrors)
	if s.C8y.Bridge || link.Broker.Username == "" {
		link.Filters = append(link.Filters, f.prefix+topicToken)
	}
	f.tokens.init(&s.C8y, f.prefix)
	f.loadProgress(h.Store)
	return f, link, nil
}

func bridgeTopics(configured []string) []string {
	if len(configured) > 0 {
		return configured
	}
	const services = "te/device/main/service/"
	return []string{
		services + "mosquitto-c8y-bridge/status/health", services + "tedge-mapper-bridge-c8y/status/health", "tedge/health/mosquitto-c8y-bridge",
	}
}

func (f *front) handle(m mqtt.Message) {
	switch message := string(m.Payload); {
	case m.Topic == f.prefix+topicToken:
		f.tokens.receive(message)
	case m.Topic == f.prefix+topicErrors && strings.HasPrefix(message, "41,100,"): // the device exists, as it should
	case m.Topic == f.prefix+topicErrors:
		logx.Warnf("%s: the cloud complains: %s", name, text.Cut(message, 200))
	case m.Topic != f.prefix+topicDown:
		f.hearBridge(m.Topic, message)
	case m.TooLarge:
		logx.Errorf("%s: a message is passed over: %v", name, proto.ErrTooLarge)
	case m.Retained:
		logx.Warnf("%s: a retained message on %s is passed over, since the cloud retains none", name, m.Topic)
	default:
		f.hear(message)
	}
}

func (f *front) hear(message string) {
	for fields, err := range smartrest.Records(message) {
		r := smartrest.ParseRequest(fields)
		if r == nil {
			continue
		} else if r.Device != f.deviceID {
			logx.Infof("%s: an operation for %s is left alone: this device is %q (c8y-device-id)", name, text.Quote(r.Device), f.deviceID)
			continue
		}
		if err != nil {
			r.Invalid = err
		}
		f.tell(func() { f.pending.hear(r, time.Now()) })
	}
}

// hearBridge reads mosquitto's 1 or 0, or the JSON of thin-edge.io's own bridge.
func (f *front) hearBridge(topic, message string) {
	if doc, err := jsonx.Parse([]byte(message)); err == nil && doc.IsObject() {
		message = jsonx.Root(doc).String("status")
	}
	message = strings.TrimSpace(message)
	f.tell(func() {
		if i := slices.IndexFunc(f.bridges, func(b bridge) bool { return b.topic == topic }); i >= 0 {
			shut := f.shutLocked()
			f.bridges[i].up, f.bridges[i].down = message == "1" || message == "up", message == "0" || message == "down"
			if shut != f.shutLocked() {
				f.epoch++
			}
		}
	})
}

// shutLocked is false for a bridge that says nothing.
func (f *front) shutLocked() (shut bool) {
	for _, b := range f.bridges {
		if b.up {
			return false
		}
		shut = shut || b.down
	}
	return shut
}

// tell changes the shared fields, and has the connection look at them.
func (f *front) tell(change func()) {
	f.locked(change)
	f.stirred.Raise()
}

func (f *front) locked(use func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	use()
}
