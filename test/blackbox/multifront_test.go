package blackbox

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

var (
	allFronts = []string{"tedge", "te", "draft", "c8y", "fleet", "socket"}
	// restartFronts can ask for a restart of the device.
	restartFronts = []string{"tedge", "te", "c8y", "socket"}
)

// multiFront is a device with a choice of fronts, and a requester on each. The socket is
// always on. The state directory is in memory. The plugin, of type "pkg", fails for a name that starts with "bad".
type multiFront struct {
	t      *testing.T
	fronts []string
	agent  *rig.Agent
	plugin *rig.Plugin
	disk   *rig.Disk
	broker *rig.Broker
	tedge  *rig.Client
	te     *rig.Te
	draft  *rig.Draft
	cloud  *tenant.Device
	fleet  *ddiServer
	links  []interface {
		Cut()
		Restore()
	}
	lastID        int
	acceptedLists int
	// draftMarks has, for each draft request, how many statuses came before it. The draft has no ids.
	draftMarks []int
}

// frontRequest is a request as its requester knows it.
type frontRequest struct {
	front, name string
	id          int
	// outcomes returns every final status that the requester has had.
	outcomes func() []outcome
	// resend has the same request come again. Cumulocity has no way to do that.
	resend func()
	action *ddiAction // on the front fleet
}

// newMultiFront makes the test parallel. The agent is not started.
func newMultiFront(t *testing.T, fronts ...string) *multiFront {
	t.Parallel()
	m := &multiFront{t: t, fronts: fronts, disk: rig.NewDisk(t, 128<<20)}
	if slices.Contains(fronts, "c8y") {
		m.cloud = tenant.NewDevice(t, tenant.Direct)
		m.cloud.Tolerate(tenant.Stray)    // a final status whose acknowledgement is lost comes again
		m.cloud.Tolerate(tenant.TooEarly) // the first release does that
		m.agent, m.links = m.cloud.Agent, append(m.links, m.cloud.Link)
		m.agent.Set("c8y-device-id", tenant.DeviceID)
	} else {
		m.agent = rig.NewAgent(t)
	}
	dialects := slices.DeleteFunc([]string{"tedge", "te", "draft"}, func(d string) bool { return !slices.Contains(fronts, d) })
	if len(dialects) > 0 {
		m.broker = rig.NewBroker(t, rig.Persistent)
		m.broker.Start()
		addr := m.broker.Addr
		m.tedge, m.te, m.draft = rig.NewClient(t, addr, rig.AgentTopics...), rig.NewTe(t, addr), rig.NewDraft(t, addr)
		link := rig.NewProxy(t, addr)
		m.links = append(m.links, link)
		m.agent.Set("broker", "tcp://"+link.Addr)
		m.agent.Set("dialects", strings.Join(dialects, ","))
	}
	if slices.Contains(fronts, "fleet") {
		m.fleet = &ddiServer{t: t, agent: m.agent}
		link := rig.NewProxy(t, m.fleet.listen().Listener.Addr().String())
		m.links = append(m.links, link)
		m.agent.Set("fleet-url", "http://"+link.Addr+"/acme")
		m.agent.Set("fleet-max-backoff", "100ms")
		m.agent.Set("device-id", "unit-1")
	}
	m.agent.Set("state-dir", m.disk.Path+"/state")
	m.agent.Set("on-busy", "queue")
	m.agent.Set("default-plugin", "pkg")
	m.plugin = m.agent.Plugin("pkg")
	m.plugin.On("install", `case $name in bad*) echo no such thing >&2; exit 2;; esac`)
	return m
}

// start returns once every front is connected.
func (m *multiFront) start() {
	m.t.Helper()
	m.agent.Start()
	m.waitConnected()
}

// switchTo kills the agent, if it runs, and starts another binary on the same state directory.
func (m *multiFront) switchTo(binary string) {
	m.t.Helper()
	if m.agent.Process != nil {
		m.agent.Kill()
	}
	m.agent.Program = []string{binary}
	m.start()
}

// switchToIdle is switchTo when no operation is stored. It returns once the fronts have also
// sent their first lists, before which the front for Cumulocity takes no operation.
func (m *multiFront) switchToIdle(binary string) {
	m.t.Helper()
	if m.agent.Process != nil {
		m.agent.Kill()
	}
	asked := m.cloud.Count("500")
	m.switchTo(binary)
	m.until("the agent to ask for operations", func() bool { return m.cloud.Count("500") > asked })
	m.waitIdle()
}

// until waits, and meanwhile accepts the draft's lists as a mapper does.
func (m *multiFront) until(what string, done func() bool) {
	m.t.Helper()
	rig.Until(m.t, what, func() bool {
		if m.draft != nil {
			for _, list := range m.draft.Messages(rig.DraftLists)[m.acceptedLists:] {
				m.draft.Publish(rig.DraftListStatuses, fmt.Sprintf(`{"id":%d,"status":"SUCCESSFUL"}`, rig.Decode[rig.DraftList](m.t, list.Payload).ID))
				m.acceptedLists++
			}
		}
		return done()
	})
}

// untilStatus also waits for the socket.
func (m *multiFront) untilStatus(what string, done func(rig.Status) bool) {
	m.t.Helper()
	m.until(what, func() bool {
		code, answer := m.agent.Call("GET", "status", "")
		return code == http.StatusOK && done(rig.Decode[rig.Status](m.t, answer))
	})
}

func (m *multiFront) waitConnected() {
	m.t.Helper()
	m.untilStatus("every front to connect", func(s rig.Status) bool {
		up := []string{"socket"}
		for _, link := range s.Links {
			if link.Connected {
				up = append(up, link.Front)
			}
		}
		return !slices.ContainsFunc(m.fronts, func(front string) bool { return !slices.Contains(up, front) })
	})
}

// waitFor waits until a front has an operation in one of the states, and returns that.
func (m *multiFront) waitFor(front string, states ...string) (found rig.Operation) {
	m.t.Helper()
	m.untilStatus(fmt.Sprint("an operation of ", front, " that is ", states), func(s rig.Status) bool {
		return slices.ContainsFunc(s.Operations, func(op rig.Operation) bool {
			found = op
			return op.Front == strings.Replace(front, "socket", "local", 1) && slices.Contains(states, op.State)
		})
	})
	return found
}

// waitIdle returns once every result has been delivered, and the requesters have all that was sent.
func (m *multiFront) waitIdle() {
	m.t.Helper()
	m.untilStatus("the agent to be idle", func(s rig.Status) bool { return len(s.Operations) == 0 })
	for _, client := range m.clients() {
		client.Publish("fence", "") // its acknowledgement comes after what the broker had for the client
	}
}

// waitAcknowledged waits until the broker would send the agent nothing again.
func (m *multiFront) waitAcknowledged() {
	m.t.Helper()
	m.until("the agent's acknowledgements", func() bool {
		pending := map[string]bool{} // by client and packet
		for line := range strings.Lines(m.broker.Log()) {
			var client string
			var at, dup, retain, packet int
			if n, _ := fmt.Sscanf(line, "%d: Sending PUBLISH to %s (d%d, q1, r%d, m%d", &at, &client, &dup, &retain, &packet); n == 5 {
				pending[fmt.Sprint(client, packet)] = strings.HasPrefix(client, "sm-agent")
			} else if n, _ := fmt.Sscanf(line, "%d: Received PUBACK from %s (Mid: %d", &at, &client, &packet); n == 3 {
				delete(pending, fmt.Sprint(client, packet))
			}
		}
		return !slices.Contains(slices.Collect(maps.Values(pending)), true)
	})
}

func (m *multiFront) clients() []*rig.Client {
	if m.broker == nil {
		return nil
	}
	return []*rig.Client{m.tedge, m.te.Client, m.draft.Client}
}

// snapshotBroker returns a function that takes the broker back to this moment. The agent must not be running at either.
func (m *multiFront) snapshotBroker() (restore func()) {
	reconnect := func() {
		for _, client := range m.clients() {
			client.Connect()
		}
	}
	back := m.broker.Snapshot()
	reconnect()
	return func() {
		back()
		reconnect()
	}
}

func (m *multiFront) hold()   { wantAnswer(m.t, m.agent, "PUT holds/pump", "", http.StatusOK) }
func (m *multiFront) unhold() { wantAnswer(m.t, m.agent, "DELETE holds/pump", "", http.StatusOK) }

// occupy returns once an install from the socket is held inside the plugin, which is of another type.
func (m *multiFront) occupy(blocker *rig.Plugin) *rig.Gate {
	gate := blocker.Hold("install")
	m.send("socket", rig.Installs("blocker", "slow=1"))
	gate.WaitReached()
	return gate
}

// install asks a front for version 1 of a module.
func (m *multiFront) install(front, name string) *frontRequest {
	return m.send(front, rig.Installs("pkg", name+"=1"))
}

// installOnEach asks each front for a module that is named PREFIX-FRONT.
func (m *multiFront) installOnEach(prefix string) (requests []*frontRequest) {
	for _, front := range m.fronts {
		requests = append(requests, m.install(front, prefix+"-"+front))
	}
	return requests
}

// send asks for a group of one module. The draft must have answered its request before.
func (m *multiFront) send(front string, g rig.Group) *frontRequest {
	m.lastID++
	module := g.Modules[0]
	r := &frontRequest{front: front, name: module.Name, id: m.lastID}
	switch front {
	case "tedge":
		m.overTedge(r, rig.Update, rig.UpdateRequest(r.id, g))
	case "te":
		m.overTe(r, rig.TeUpdate, rig.TeUpdateRequest(g))
	case "draft":
		m.overDraft(r, rig.DraftRequest(g))
	case "c8y":
		r.followCloud(m.cloud.Install(module.Name + "=" + module.Version))
	case "fleet":
		m.overFleet(r, ddiAction{id: r.id, module: module.Name + "=" + module.Version})
	case "socket":
		m.overSocket(r, "update", rig.UpdateRequest(r.id, g))
	}
	return r
}

// restart asks for a restart of the device. fields is empty, or members that each start with a comma.
func (m *multiFront) restart(front, fields string) *frontRequest {
	m.lastID++
	r := &frontRequest{front: front, name: "restart", id: m.lastID}
	switch request := fmt.Sprintf(`{"id":%d%s}`, r.id, fields); front {
	case "tedge":
		m.overTedge(r, rig.Restart, request)
	case "te":
		m.overTe(r, rig.TeRestart, `{"status":"init"`+fields+`}`)
	case "c8y":
		r.followCloud(m.cloud.Restart())
	case "socket":
		m.overSocket(r, "restart", request)
	}
	return r
}

// finalsOf reads the final statuses among messages that have a status and a reason.
func finalsOf(t *testing.T, messages []rig.Message, match func(topic string, r rig.Response) bool) (all []outcome) {
	for _, message := range messages {
		if message.Payload == "" {
			continue
		}
		if r := rig.ParseResponse(t, message.Payload); (r.Status == "successful" || r.Status == "failed") && match(message.Topic, r) {
			all = append(all, outcomeOf(r.Status, r.Reason))
		}
	}
	return all
}

func (m *multiFront) overTedge(r *frontRequest, command, request string) {
	m.watchTedge(r)
	r.resend = func() { m.tedge.Send(command, request) }
	r.resend()
}

func (m *multiFront) watchTedge(r *frontRequest) {
	r.outcomes = func() []outcome {
		return finalsOf(m.t, m.tedge.Messages(rig.Responses), func(_ string, got rig.Response) bool { return string(got.ID) == fmt.Sprint(r.id) })
	}
}

func (m *multiFront) overTe(r *frontRequest, operation, request string) {
	path := fmt.Sprint(operation, "/", r.id)
	r.resend = func() { m.te.Request(path, request) }
	r.outcomes = func() []outcome {
		return finalsOf(m.t, m.te.Messages(m.te.Topic(path)), func(topic string, _ rig.Response) bool { return topic == m.te.Topic(path) })
	}
	r.resend()
}

func (m *multiFront) overDraft(r *frontRequest, request string) {
	m.watchDraft(r)
	r.resend = func() { m.draft.Request(request) }
	r.resend()
}

func (m *multiFront) watchDraft(r *frontRequest) {
	place := len(m.draftMarks)
	m.draftMarks = append(m.draftMarks, len(m.draft.Messages(rig.DraftStatuses)))
	r.outcomes = func() (all []outcome) {
		statuses := m.draft.Messages(rig.DraftStatuses)
		if place+1 < len(m.draftMarks) {
			statuses = statuses[:m.draftMarks[place+1]]
		}
		for _, message := range statuses[m.draftMarks[place]:] {
			if s := rig.Decode[rig.DraftStatus](m.t, message.Payload); s.Status != "EXECUTING" {
				all = append(all, outcomeOf(s.Status, s.Reason))
			}
		}
		return all
	}
}

func (r *frontRequest) followCloud(op *tenant.Operation) {
	r.resend = func() {}
	r.outcomes = func() []outcome {
		if state := op.State(); state.Status == "SUCCESSFUL" || state.Status == "FAILED" {
			return []outcome{outcomeOf(string(state.Status), state.Reason)}
		}
		return nil
	}
}

// overFleet resends as a server does that has lost the result.
func (m *multiFront) overFleet(r *frontRequest, action ddiAction) {
	a := m.fleet.offer(action)
	var earlier []outcome
	now := func() []outcome {
		if a.end == "" {
			return earlier
		}
		return append(slices.Clone(earlier), outcome{a.end == "success", a.details})
	}
	r.action = a
	r.resend = func() { m.fleet.do(func() { earlier, a.end, a.taken = now(), "", false }) }
	r.outcomes = func() (all []outcome) {
		m.fleet.do(func() { all = now() })
		return all
	}
}

// overSocket asks for the result at each look, and keeps those that differ from the one before.
func (m *multiFront) overSocket(r *frontRequest, call, request string) {
	var number string
	var seen []outcome
	r.resend = func() {
		_, answer := m.agent.Call("POST", call, request)
		number = rig.Decode[rig.Operation](m.t, answer).Number()
	}
	r.outcomes = func() []outcome {
		if _, answer := m.agent.Call("GET", "operations/"+number, ""); strings.Contains(answer, `"result"`) {
			result := rig.Decode[struct{ Result rig.Response }](m.t, answer).Result
			seen = slices.Compact(append(seen, outcomeOf(result.Status, result.Reason)))
		}
		return seen
	}
	r.resend()
}

// wantOutcome waits for each request's result. Every answer so far must be a
// failure with the reason or, if that is empty, a success.
func (m *multiFront) wantOutcome(reason string, requests ...*frontRequest) {
	m.t.Helper()
	for _, r := range requests {
		m.until("the result of "+r.name+" on "+r.front, func() bool { return len(r.outcomes()) > 0 })
	}
	m.waitIdle()
	for _, r := range requests {
		for _, got := range r.outcomes() {
			if got.successful != (reason == "") || !strings.Contains(got.reason, reason) {
				m.t.Errorf("%s on %s: got %+v, want the reason %q", r.name, r.front, got, reason)
			}
		}
	}
}

func (m *multiFront) wantRuns(n int, requests ...*frontRequest) {
	m.t.Helper()
	for _, r := range requests {
		want(m.t, "installs of "+r.name, m.agent.CountCalls("pkg install "+r.name+" "), n)
	}
}

// wantWorking runs a new request on each front, which comes after whatever that front had for the agent.
func (m *multiFront) wantWorking() {
	m.t.Helper()
	m.waitIdle()
	requests := m.installOnEach(fmt.Sprint("proof", m.lastID))
	m.wantOutcome("", requests...)
	m.wantRuns(1, requests...)
}
