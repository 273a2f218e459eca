package rig

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	mqtt "github.com/eclipse/paho.mqtt.golang"
)

// Message is one MQTT message, as a subscriber got it.
type Message struct {
	Topic, Payload string
	QoS            byte
	Retained       bool
}

// Client is an MQTT client that records what it gets, in order. Its session is
// persistent, so it misses nothing that the broker keeps.
type Client struct {
	// Patience, if set, bounds a wait for a message in place of the rig's.
	Patience time.Duration

	t        T
	addr, id string
	filters  []string
	paho     mqtt.Client
	messages journal[Message]
	arrived  chan struct{}
	taken    map[int]bool
}

// NewClient connects to the broker at addr, and subscribes to the filters.
func NewClient(t T, addr string, filters ...string) *Client {
	t.Helper()
	c := &Client{t: t, addr: addr, id: "rig-" + rand.Text()[:8], filters: filters, taken: map[int]bool{}}
	c.arrived = make(chan struct{}, 1)
	c.Connect()
	t.Cleanup(func() {
		if t.Failed() {
			var report strings.Builder
			for _, m := range c.Messages("") {
				fmt.Fprintf(&report, "%s %.400s\n", m.Topic, m.Payload)
			}
			t.Logf("the messages:\n%s", tail(report.String(), 4000))
		}
	})
	return c
}

// Connect connects again, after the broker was stopped.
func (c *Client) Connect() {
	c.t.Helper()
	paho := mqtt.NewClient(mqtt.NewClientOptions().
		AddBroker("tcp://" + c.addr).SetClientID(c.id).SetCleanSession(false).SetAutoReconnect(false).
		// Paho's own dialler would go through a proxy named in the environment.
		SetCustomOpenConnectionFn(func(*url.URL, mqtt.ClientOptions) (net.Conn, error) { return net.Dial("tcp", c.addr) }).
		SetDefaultPublishHandler(func(_ mqtt.Client, m mqtt.Message) {
			c.messages.add(Message{m.Topic(), string(m.Payload()), m.Qos(), m.Retained()})
			select {
			case c.arrived <- struct{}{}:
			default:
			}
		}))
	c.paho = paho
	c.finish("connect", paho.Connect())
	c.t.Cleanup(func() { paho.Disconnect(0) })
	for _, filter := range c.filters {
		c.finish("subscribe", paho.Subscribe(filter, 1, nil))
	}
}

// Publish sends a message with QoS 1, and waits until the broker has it.
func (c *Client) Publish(topic, payload string) {
	c.t.Helper()
	c.finish("publish", c.paho.Publish(topic, 1, false, payload))
}

// Retain is Publish with the retain flag.
func (c *Client) Retain(topic, payload string) {
	c.t.Helper()
	c.finish("publish", c.paho.Publish(topic, 1, true, payload))
}

func (c *Client) finish(step string, token mqtt.Token) {
	c.t.Helper()
	if !token.WaitTimeout(Patience) || token.Error() != nil {
		c.t.Fatalf("%s did not succeed: %v", step, token.Error())
	}
}

// Messages returns the messages so far whose topic begins with prefix.
func (c *Client) Messages(prefix string) []Message {
	return slices.DeleteFunc(slices.Clone(c.messages.all()), func(m Message) bool { return !strings.HasPrefix(m.Topic, prefix) })
}

// Take waits for a message that matches and that Take has not returned before.
// It returns at once, so the next request can follow as closely as a mapper's does.
func (c *Client) Take(what string, match func(Message) bool) Message {
	c.t.Helper()
	patience := cmp.Or(c.Patience, Patience)
	deadline := time.After(patience)
	for next := 0; ; {
		for messages := c.messages.all(); next < len(messages); next++ {
			if !c.taken[next] && match(messages[next]) {
				c.taken[next] = true
				return messages[next]
			}
		}
		select {
		case <-c.arrived:
		case <-deadline:
			c.t.Fatalf("waited %v for %s", patience, what)
		}
	}
}

// Next takes the next message on a topic.
func (c *Client) Next(topic string) Message {
	c.t.Helper()
	return c.Take("a message on "+topic, func(m Message) bool { return m.Topic == topic })
}

// Forget drops the messages so far, for a long run.
func (c *Client) Forget() {
	c.messages.mu.Lock()
	defer c.messages.mu.Unlock()
	c.messages.entries, c.taken = nil, map[int]bool{}
}
