package rig

import (
	"encoding/json"
	"fmt"
	"strings"
)

// The operations of the te/ dialect, and the state that asks for one with no arguments.
const (
	TeList    = "software_list"
	TeUpdate  = "software_update"
	TeRestart = "restart"
	TeInit    = `{"status":"init"}`
)

// Te is a requester of the te/ dialect. A command is named by its path, such as "restart/7".
type Te struct {
	*Client
	// Device and Service are the topics of the two entities.
	Device, Service string
}

// NewTe connects a requester for the main device to the broker at addr.
func NewTe(t T, addr string) *Te {
	t.Helper()
	return NewTeFor(t, addr, "te", "main")
}

// NewTeFor is NewTe for any root and device.
func NewTeFor(t T, addr, root, device string) *Te {
	t.Helper()
	prefix := root + "/device/" + device
	return &Te{Client: NewClient(t, addr, root+"/#"), Device: prefix + "//", Service: prefix + "/service/tedge-agent"}
}

// TeUpdateRequest returns the first state of an update.
func TeUpdateRequest(groups ...Group) string {
	return fmt.Sprintf(`{"status":"init","updateList":%s}`, Groups(groups).JSON())
}

// Topic returns the topic of a command, or of an operation's capability.
func (c *Te) Topic(path string) string { return c.Device + "/cmd/" + path }

// Request publishes a state, retained.
func (c *Te) Request(path, state string) {
	c.t.Helper()
	c.Retain(c.Topic(path), state)
}

// Clear ends a command, as its requester must.
func (c *Te) Clear(path string) {
	c.t.Helper()
	c.Request(path, "")
}

// State takes the next state of a command that has one of the statuses.
func (c *Te) State(path string, statuses ...string) (r Response) {
	c.t.Helper()
	c.Take(fmt.Sprintf("%v of %s", statuses, path), func(m Message) bool {
		if m.Topic != c.Topic(path) || !json.Valid([]byte(m.Payload)) {
			return false
		}
		r = ParseResponse(c.t, m.Payload)
		return r.Status != "" && strings.Contains(strings.Join(statuses, " "), r.Status)
	})
	return r
}

// Outcome takes the next final state of a command.
func (c *Te) Outcome(path string) Response {
	c.t.Helper()
	return c.State(path, "successful", "failed")
}

// Ask requests a command, and returns its final state. It does not clear it.
func (c *Te) Ask(path, state string) Response {
	c.t.Helper()
	c.Request(path, state)
	return c.Outcome(path)
}

// History returns what a command's topic has carried, as "init scheduled executing successful cleared".
func (c *Te) History(path string) string {
	var statuses []string
	for _, m := range c.Messages(c.Topic(path)) {
		state := struct{ Status string }{"cleared"}
		if m.Topic == c.Topic(path) && (m.Payload == "" || json.Unmarshal([]byte(m.Payload), &state) == nil) {
			statuses = append(statuses, state.Status)
		}
	}
	return strings.Join(statuses, " ")
}

// Settle runs a list and clears it. All earlier messages of the agent have then arrived.
func (c *Te) Settle() Response {
	c.t.Helper()
	path := fmt.Sprintf("%s/settle-%d", TeList, len(c.Messages("")))
	defer c.Clear(path)
	return c.Ask(path, TeInit)
}

// WaitReady waits until a process of the agent has connected once more, and declared that it takes updates.
func (c *Te) WaitReady(pid int) {
	c.t.Helper()
	up := false
	c.Take(fmt.Sprintf("the capabilities of process %d", pid), func(m Message) bool {
		up = up || m.Topic == c.Service+"/status/health" && strings.HasPrefix(m.Payload, fmt.Sprintf(`{"status":"up","pid":%d,`, pid))
		return up && m.Topic == c.Topic(TeUpdate)
	})
}

// Retained returns what the broker holds on a topic, or "".
func (c *Client) Retained(topic string) string {
	c.t.Helper()
	fresh := NewClient(c.t, c.addr, topic, "rig/"+c.id)
	defer fresh.paho.Disconnect(0)
	fresh.Publish("rig/"+c.id, fresh.id) // it comes after whatever was retained
	fresh.Next("rig/" + c.id)
	if m := fresh.Messages("")[0]; m.Retained {
		return m.Payload
	}
	return ""
}

// Snapshot stops a Persistent broker, copies its state, and starts it again. The
// function that it returns takes the broker back to that state, as a power cut
// does. Clients must Connect again after either.
func (b *Broker) Snapshot() (restore func()) {
	b.t.Helper()
	b.Stop()
	file := b.dir + "/mosquitto.db"
	state := ReadFile(b.t, file)
	b.Start()
	return func() {
		b.t.Helper()
		b.Kill()
		WriteFile(b.t, file, state, 0o600)
		b.Start()
	}
}
