// Package te is the front for the te/ topics of thin-edge.io 0.13 and later.
//
// A command is one retained message. The requester publishes it, the agent replaces it at each state, and the
// requester clears it. This file has the publishing, and receive.go has the receiving.
package te

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/agent/internal/engine"
	"sm-agent/agent/internal/mqtt"
	"sm-agent/agent/internal/requestlog"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

const (
	name        = "te"
	mainDevice  = "device/main//"
	healthCheck = "/cmd/health/check"
	// maxShortFields is the size limit of the requester's fields in a report that had to be shortened.
	maxShortFields = 256
)

var kinds = [...]proto.Kind{proto.KindList, proto.KindUpdate, proto.KindRestart}

type front struct {
	host *host.Host
	port *agent.Port
	// device and service are the topics of the two entities. commands is the prefix of the device's command topics.
	device, service, commands string
	// due is raised for a health check, and for a stale topic.
	due mqtt.Signal

	mu          sync.Mutex // guards the fields below
	healthAsked bool
	// ended has the commands that are yet to be reported, and whose state at the broker is a final one.
	ended map[string]bool
	// cleared are the latest topics that a requester has cleared. stale are those of them that have a state again.
	// selfCleared are the stale topics that the agent has cleared, until it receives its own message.
	cleared, stale, selfCleared []string
	// registered says that the broker has a registration of the child device.
	registered bool
	// marker is the payload that awaitBacklog waits for, and marked is raised when it comes.
	marker string
	marked mqtt.Signal
}

// New returns the front, or nil unless the dialect te is on and there is a broker.
func New(h *host.Host) (agent.Front, error) {
	s := h.Settings
	if !built || !slices.Contains(s.Fronts(), name) {
		return nil, nil
	}
	device := s.TeRoot + "/" + s.TeDevice
	f := &front{
		host: h, port: h.Engine.Port(name), due: mqtt.NewSignal(), ended: map[string]bool{},
		device: device, commands: device + "/cmd/", service: strings.TrimSuffix(device, "/") + "service/" + s.ServiceName,
	}
	engine.MirrorTo(f.port, requestlog.TeNote{})
	down := retained(f.service+"/status/health", fmt.Sprintf(`{"status":"down","pid":%d}`, os.Getpid()))
	link := &mqtt.Link{
		Host: h, Front: name, Service: host.Broker, Broker: s.Broker,
		Will: &down, Handle: f.handle, SessionLost: f.port.NewSession, Serve: f.serve,
		Filters: []string{f.device + healthCheck, f.service + healthCheck},
	}
	link.Broker.ClientID += "-" + name
	if s.TeDevice != mainDevice {
		link.Filters = append(link.Filters, f.device)
	}
	for _, kind := range kinds {
		link.Filters = append(link.Filters, f.commands+operation(kind)+"/+")
	}
	return link, nil
}

// operation is the level of the topic that declares a kind of command. The commands are below it.
func operation(kind proto.Kind) string {
	if kind == proto.KindRestart {
		return "restart"
	}
	return "software_" + string(kind)
}

func (f *front) locked(use func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	use()
}

func retained(topic, payload string) mqtt.Outgoing {
	return mqtt.Outgoing{Topic: topic, Retain: true, Body: mqtt.Text(payload)}
}

// connection is the front during one session.
type connection struct {
	*front
	session *mqtt.Session
	// publishing is held from a decision to publish until the message is sent. It guards the fields below.
	publishing sync.Mutex
	// caughtUp means that the old results are sent, so the capabilities may be declared. types is what was last declared.
	caughtUp bool
	types    []string
}

func (f *front) serve(ctx context.Context, s *mqtt.Session) error {
	c := &connection{front: f, session: s}
	ctx, stop := context.WithCancel(ctx)
	var background sync.WaitGroup
	defer background.Wait()
	defer stop()

	c.awaitBacklog(ctx)
	c.register(ctx)
	background.Go(func() { c.publishWhatIsDue(ctx) })
	if err := f.port.CatchUp(ctx, c.send); err != nil {
		return err
	}
	c.publishing.Lock()
	c.caughtUp = true
	c.publish(ctx, retained(f.commands+operation(proto.KindRestart), "{}"))
	c.declare(ctx, false)
	c.publishing.Unlock()
	return f.port.Deliver(ctx, c.send)
}

// publish is for messages that are sent again at each connect. It ignores a lost connection, which serve handles.
func (c *connection) publish(ctx context.Context, m mqtt.Outgoing) {
	if err := c.session.Publish(ctx, m); mqtt.IsRefused(err) {
		logx.Errorf("%s: cannot publish on %s: %v", name, m.Topic, err)
	}
}

// awaitBacklog waits until all messages that the broker kept for the agent are handled. Otherwise a report could restore a command that
// was cleared while the agent was down. MQTT does not mark the end of the backlog, so the agent sends itself a health check.
func (c *connection) awaitBacklog(ctx context.Context) {
	marker, marked := `{"marker":"`+rand.Text()+`"}`, mqtt.NewSignal()
	c.locked(func() { c.marker, c.marked = marker, marked })
	c.publish(ctx, mqtt.Outgoing{Topic: c.service + healthCheck, Body: mqtt.Text(marker)})
	if !c.session.Await(ctx, marked) && ctx.Err() == nil {
		logx.Warnf("%s: the broker does not pass on %s", name, c.service+healthCheck)
	}
	c.locked(func() { c.selfCleared, c.healthAsked = nil, false }) // those clearings have come back by now, or never will
}

// register publishes the registrations. It keeps an existing one of a child device, which may hold its name in the cloud.
func (c *connection) register(ctx context.Context) {
	s := c.host.Settings
	var registered bool
	c.locked(func() { registered, c.registered = c.registered, false }) // the next connection must receive it again
	if !registered && s.TeDevice != mainDevice {
		c.publish(ctx, retained(c.device, `{"@type":"child-device"}`))
	}
	c.publish(ctx, retained(c.service, string(jsonx.Marshal(func(w *jsonx.Writer) {
		w.String("@parent", s.TeDevice)
		w.String("@type", "service")
		w.String("name", s.ServiceName)
		w.String("type", "service")
	}))))
	c.publishHealth(ctx)
}

func (c *connection) publishHealth(ctx context.Context) {
	c.publish(ctx, retained(c.service+"/status/health", fmt.Sprintf(`{"status":"up","pid":%d,"time":%d}`, os.Getpid(), time.Now().Unix())))
}

// declare publishes the software capabilities if the types have changed, or if
// asked to do so again. A device that never had a plugin declares none.
func (c *connection) declare(ctx context.Context, again bool) {
	types := c.host.Engine.Types()
	if !c.caughtUp || !again && slices.Equal(types, c.types) {
		return
	}
	c.types = types
	payload := string(jsonx.Marshal(func(w *jsonx.Writer) { w.Strings("types", types) }))
	c.publish(ctx, retained(c.commands+operation(proto.KindList), payload))
	c.publish(ctx, retained(c.commands+operation(proto.KindUpdate), payload))
}

func (c *connection) publishWhatIsDue(ctx context.Context) {
	for {
		changed := false
		select {
		case <-c.due:
		case <-c.port.ChangedByOthers():
			changed = true
		case <-ctx.Done():
			return
		}
		c.publishing.Lock()
		c.declare(ctx, changed) // a capability makes the mapper ask for the list
		c.mu.Lock()
		asked, stale := c.healthAsked, c.stale
		c.healthAsked, c.stale, c.selfCleared = false, nil, append(c.selfCleared, stale...)
		c.mu.Unlock()
		for _, path := range stale {
			c.publish(ctx, retained(c.commands+path, ""))
		}
		if asked {
			c.publishHealth(ctx)
		}
		c.publishing.Unlock()
	}
}

func (c *connection) send(ctx context.Context, r *agent.Report) error {
	c.publishing.Lock()
	defer c.publishing.Unlock()
	c.declare(ctx, false)
	path, _ := requestlog.SplitTeID(r.Operation.ID)
	ended := false
	if c.locked(func() { ended = c.ended[path] }); !r.Announced && isFinal(r.Result.Status) && !ended {
		// The cloud takes a final status only for an operation that is executing. But
		// if an earlier run has sent this one, "executing" would read as a new start.
		if err := c.sendState(ctx, path, r, &proto.Result{Status: proto.Executing}); err != nil {
			return err
		}
	}
	return c.sendState(ctx, path, r, &r.Result)
}

func (c *connection) sendState(ctx context.Context, path string, r *agent.Report, whole *proto.Result) error {
	logPath := ""
	if whole.Status == proto.Failed {
		log := c.host.Store.Log(r.Number).Path()
		if _, err := os.Stat(log); err == nil {
			logPath = log
		}
	}
	return c.session.PublishResult(ctx, whole, func(result *proto.Result) mqtt.Outgoing {
		fields := r.Context
		if result != whole && len(fields) > maxShortFields {
			fields = nil
		}
		return mqtt.Outgoing{
			Topic: c.commands + path, Retain: true,
			Body: func(w io.Writer) error { return proto.WriteCommand(w, r.Operation.Kind, fields, *result, logPath) },
		}
	})
}
