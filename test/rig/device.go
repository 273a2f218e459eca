package rig

import "fmt"

// Device is the usual set-up: a broker, an agent, and a client in the mapper's place.
type Device struct {
	*Client
	Agent  *Agent
	Broker *Broker

	lists int
}

// AgentTopics are the filters for all that the agent publishes.
var AgentTopics = []string{Responses + "#", Capabilities + "#", "tedge/health/#"}

// NewDevice starts a broker with extra lines of configuration, and the client.
// The agent has no plugin yet, and is not started.
func NewDevice(t T, config ...string) *Device {
	t.Helper()
	return NewDeviceOn(t, NewBroker(t, config...))
}

// NewDeviceOn is NewDevice with a broker that the test has prepared.
func NewDeviceOn(t T, broker *Broker) *Device {
	t.Helper()
	agent := NewAgent(t)
	agent.Set("broker", broker.URL())
	broker.Start()
	return &Device{Client: NewClient(t, broker.Addr, AgentTopics...), Agent: agent, Broker: broker}
}

// Start starts the agent, and waits until it is up.
func (d *Device) Start() {
	d.t.Helper()
	d.Agent.Start()
	d.WaitUp()
}

// WaitUp waits until the agent has connected once more.
func (d *Device) WaitUp() {
	d.t.Helper()
	d.Health("up", d.Agent.Pid())
}

// Proxy puts a proxy between the broker and the agent's next start.
func (d *Device) Proxy() *Proxy {
	proxy := NewProxy(d.t, d.Broker.Addr)
	d.Agent.Set("broker", "tcp://"+proxy.Addr)
	return proxy
}

// Ask sends a request, and returns its final status.
func (d *Device) Ask(command string, id any, payload string) Response {
	d.t.Helper()
	d.Send(command, payload)
	return d.Final(command, id)
}

// Update asks for an update.
func (d *Device) Update(id int, groups ...Group) Response {
	d.t.Helper()
	return d.Ask(Update, id, UpdateRequest(id, groups...))
}

// List asks for the list. That is answered after all that came before it, so a
// test can then tell what was not sent, with no sleep.
func (d *Device) List() Response {
	d.t.Helper()
	d.lists++
	id := fmt.Sprintf(`"list-%d"`, d.lists)
	return d.Ask(List, id, `{"id":`+id+`}`)
}
