// Package c8y is the front for Cumulocity, and the mapper that runs it without an engine.
//
//	c8y.go        the link, and the messages that it receives
//	identified.go which operation is next, where they come with ids
//	pending.go    the same, where they have none
//	connection.go what is sent on a connection, and in which order
//	status.go     statuses, and how each reaches the right operation
//	declare.go    supported operations, types and the software list
//	token.go      the credentials for the tenant's files
//	cert.go       the device's name and certificate
//	mapper.go     passing operations to another agent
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

	topicNotifications = "devicecontrol/notifications"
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
	// changed receives when another front has changed the software.
	changed <-chan struct{}
	wake    mqtt.Signal // raised when a field under mu has changed

	mu sync.Mutex // guards the fields below, which the link's handler shares
	queues
	bridges []bridge
	// epoch counts the reconnects, and the times that the bridge has gone up or down.
	epoch       int
	initialized bool

	// Only the connection's goroutine uses the rest.
	declared [2]string // the last 114 and 143
	listing  proto.ID  // the list operation that is in progress
	outdated bool      // whether the cloud needs a new list
	progress
}

// bridge is a topic on which a bridge publishes its state.
type bridge struct {
	topic    string
	up, down bool
}

// New returns the front, or nil if the setting c8y is off.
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
	f := &front{host: h, settings: &s.C8y, deviceID: id, wake: mqtt.NewSignal()}
	// The cloud keeps no session, so the front asks for missed operations with 500.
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
	} else if link.BeforeSubscribe = f.register; link.Broker.Username == "" {
		link.Broker.TLS.Cert, link.Broker.TLS.Key = certFiles(s)
		if certified, err := commonName(link.Broker.TLS.Cert); err == nil && certified != id {
			logx.Warnf("%s: the certificate is for %q and c8y-device-id is %q; Cumulocity will refuse that", name, certified, id)
		}
	}
	link.Filters = append(link.Filters, f.prefix+topicDown, f.prefix+topicErrors)
	if s.C8y.Bridge || link.Broker.Username == "" {
		link.Filters = append(link.Filters, f.prefix+topicToken)
	}
	if s.C8y.OperationIDs {
		link.OptionalFilters = []string{f.prefix + topicNotifications}
	}
	f.tokens.init(s, f.prefix)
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
	case m.Topic == f.prefix+topicErrors && strings.HasPrefix(message, "41,100,"): // the device already exists
	case m.Topic == f.prefix+topicErrors && strings.HasPrefix(message, "40,504,"):
		logx.Errorf("%s: the cloud refuses 504; if it is too old for that, set c8y-operation-ids = no: %s", name, text.Cut(message, 200))
	case m.Topic == f.prefix+topicErrors:
		logx.Warnf("%s: the cloud reports an error: %s", name, text.Cut(message, 200))
	case m.Topic != f.prefix+topicDown && m.Topic != f.prefix+topicNotifications:
		f.handleBridgeStatus(m.Topic, message)
	case m.TooLarge:
		logx.Errorf("%s: a message is ignored: %v", name, proto.ErrTooLarge)
	case m.Retained:
		logx.Warnf("%s: a retained message on %s is ignored, since the cloud retains none", name, m.Topic)
	case m.Topic == f.prefix+topicDown:
		f.handleOperations(message)
	default:
		f.handleNotifications(m.Payload)
	}
}

func (f *front) handleOperations(message string) {
	for fields, err := range smartrest.Records(message) {
		r := smartrest.ParseRequest(fields)
		if r == nil {
			continue
		} else if r.Device != f.deviceID {
			logx.Infof("%s: an operation for %s is ignored: this device is %q (c8y-device-id)", name, text.Quote(r.Device), f.deviceID)
			continue
		}
		if err != nil {
			r.Invalid = err
		}
		f.update(func() { f.pending.add(r, time.Now()) })
	}
}

// handleBridgeStatus reads mosquitto's 1 or 0, or the JSON of thin-edge.io's own bridge.
func (f *front) handleBridgeStatus(topic, message string) {
	if doc, err := jsonx.Parse([]byte(message)); err == nil && doc.IsObject() {
		message = jsonx.Root(doc).String("status")
	}
	message = strings.TrimSpace(message)
	f.update(func() {
		if i := slices.IndexFunc(f.bridges, func(b bridge) bool { return b.topic == topic }); i >= 0 {
			wasDown := f.bridgeDownLocked()
			f.bridges[i].up, f.bridges[i].down = message == "1" || message == "up", message == "0" || message == "down"
			if wasDown != f.bridgeDownLocked() {
				f.epoch++
			}
		}
	})
}

// bridgeDownLocked reports whether a bridge is down and none is up. A bridge that has published no state is not down.
func (f *front) bridgeDownLocked() (down bool) {
	for _, b := range f.bridges {
		if b.up {
			return false
		}
		down = down || b.down
	}
	return down
}

// update changes the shared fields, and wakes the connection.
func (f *front) update(change func()) {
	f.locked(change)
	f.wake.Raise()
}

func (f *front) locked(use func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	use()
}
