package blackbox

import (
	"encoding/json"
	"fmt"
	"os"
	"testing"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

func TestMapperStartsFirstOrLast(t *testing.T) {
	t.Parallel()
	for name, first := range map[string]func(*testing.T, *tenant.Device){
		"mapper first": func(t *testing.T, d *tenant.Device) {
			local := rig.NewClient(t, d.Broker.Addr, "tedge/health-check/#")
			d.StartMapper()
			local.Next("tedge/health-check/tedge-agent")
		},
		"agent first": func(t *testing.T, d *tenant.Device) {
			local := rig.NewClient(t, d.Broker.Addr, rig.AgentTopics...)
			d.Agent.Start()
			local.Next(rig.Capabilities + rig.Sync)
		},
	} {
		t.Run(name, func(t *testing.T) {
			d, _ := withTenant(t, tenant.Mapper)
			op := d.Install("a=1")
			first(t, d)
			want(t, "messages from one alone", d.Received(), nil)
			d.Start()
			wantDone(t, op)
			want(t, "messages", d.Received(), append(greeting(d, "116,base,1::pkg,"), status501, "116,base,1::pkg,,a,1::pkg,", status503))
		})
	}
}

func TestMapperRestartsDuringAnUpdate(t *testing.T) {
	t.Parallel()
	for _, when := range []string{"before the result", "after the result"} {
		t.Run(when, func(t *testing.T) {
			d, plugin := withTenant(t, tenant.Mapper)
			d.Start()
			op, gate := executing(t, d, plugin, "a=1")
			next := d.Install("bad")
			d.Front.Kill()
			if when == "before the result" {
				d.StartMapper()
				d.WaitCount("114", 2)
				gate.Open()
			} else {
				gate.Open()
				d.Agent.WaitForgotten()
				d.StartMapper()
			}
			wantInventory(t, wantDone(t, op), plugin)
			wantFailed(t, next, "Permission denied")
			wantInstalls(t, d.Agent, "a bad")
		})
	}
}

func TestMapperWaitsForAnAgentThatIsDown(t *testing.T) {
	d, _ := withTenant(t, tenant.Mapper)
	d.Start()
	local := rig.NewClient(t, d.Broker.Addr, rig.Requests+rig.Update)
	d.Agent.Stop()
	op := d.Install("a")
	local.Next(rig.Requests + rig.Update)
	want(t, "the operation", op.State().Status, tenant.Pending)
	d.Agent.Start()
	wantDone(t, op)
	wantDone(t, d.Install("b"))
	wantInstalls(t, d.Agent, "a b")
}

// foreignAgent is another agent on tedge/commands, which the test plays by hand.
type foreignAgent struct {
	*rig.Client
	t *testing.T
}

func withForeignAgent(t *testing.T) (*tenant.Device, foreignAgent) {
	t.Parallel()
	d := tenant.NewDevice(t, tenant.Mapper)
	a := foreignAgent{rig.NewClient(t, d.Broker.Addr, rig.Requests+"#", "tedge/health-check/#"), t}
	d.StartMapper()
	a.Next("tedge/health-check/tedge-agent")
	return d, a
}

func (a foreignAgent) up(pid int) { a.Retain(rig.Health, fmt.Sprintf(`{"status":"up","pid":%d}`, pid)) }

func (a foreignAgent) declare() {
	a.Publish(rig.Capabilities+rig.List, "")
	a.Publish(rig.Capabilities+rig.Update, "")
}

// request takes the next request, whose id must be a string.
func (a foreignAgent) request(command string) (id, payload string) {
	a.t.Helper()
	payload = a.Next(rig.Requests + command).Payload
	var request struct{ ID string }
	rig.Check(a.t, json.Unmarshal([]byte(payload), &request))
	return request.ID, payload
}

func (a foreignAgent) answer(command, id, status, more string) {
	a.Publish(rig.Responses+command, fmt.Sprintf(`{"id":%q,"status":%q%s}`, id, status, more))
}

const foreignList = `,"currentSoftwareList":[{"type":"apt","modules":[{"name":"jq","version":"1.6"}]},{"type":"snap","modules":[]}]`

func (a foreignAgent) answerList() {
	a.t.Helper()
	id, _ := a.request(rig.List)
	a.answer(rig.List, id, "executing", "")
	a.answer(rig.List, id, "successful", foreignList)
}

// begin has an update executing.
func (a foreignAgent) begin(d *tenant.Device) (op *tenant.Operation, id string) {
	a.t.Helper()
	a.answerList()
	op = d.Install("jq")
	id, _ = a.request(rig.Update)
	a.answer(rig.Update, id, "executing", "")
	op.WaitFor(tenant.Executing)
	return op, id
}

func TestMapperWithAForeignAgent(t *testing.T) {
	d, a := withForeignAgent(t)
	a.declare()
	a.answerList()
	d.WaitCount("500", 1)
	url := d.Host("content")
	op := d.Update("jq", "1.6::apt", url, "install", "nano", "::apt", "", "delete")
	id, payload := a.request(rig.Update)
	wantJSON(t, payload, fmt.Sprintf(`{"id":%q,"updateList":[{"type":"apt","modules":[
		{"name":"jq","version":"1.6","action":"install","url":%q,"auth":{"bearer":%q}},{"name":"nano","action":"remove"}]}]}`,
		id, url, d.Tokens()[0]))
	a.answer(rig.Update, "another's", "successful", foreignList)
	a.Publish(rig.Responses+rig.Update, "{")
	a.answer(rig.Update, id, "executing", "")
	a.answer(rig.Update, id, "executing", "")
	a.answer(rig.Update, id, "failed", `,"reason":"Permission denied"`+foreignList)
	a.answer(rig.Update, id, "successful", foreignList)
	op.Wait()

	// This one never says that it is executing.
	op = d.Restart()
	id, _ = a.request(rig.Restart)
	a.answer(rig.Restart, id, "successful", "")
	op.Wait()
	want(t, "messages", d.Received(), []string{
		say114, "143", "116,jq,1.6::apt,", "500",
		status501, "116,jq,1.6::apt,", status502 + "Permission denied",
		"501,c8y_Restart", "503,c8y_Restart",
	})
}

func TestMapperRepeatsARequestThatAForeignAgentLost(t *testing.T) {
	d, a := withForeignAgent(t)
	a.up(1)
	a.answerList()
	op := d.Install("jq")
	_, lost := a.request(rig.Update)
	a.up(2)
	a.answerList()
	a.answerList()
	id, again := a.request(rig.Update)
	want(t, "the repeat", again, lost)
	a.answer(rig.Update, id, "successful", foreignList)
	wantDone(t, op)
}

func TestMapperFailsWhatAForeignAgentForgot(t *testing.T) {
	d, a := withForeignAgent(t)
	a.up(1)
	op, _ := a.begin(d)
	a.up(2)
	a.answerList()
	a.answerList()
	wantFailed(t, op, "lost")
	want(t, "requests", len(a.Messages(rig.Requests+rig.Update)), 1)
}

// This agent answers a list in the middle of an update, which proves nothing if only the mapper has restarted.
func TestMapperRestartsBesideABusyForeignAgent(t *testing.T) {
	d, a := withForeignAgent(t)
	a.up(1)
	op, id := a.begin(d)
	rig.Until(t, "the 501 to be noted", func() bool { return statusNote(t, d) != "" })
	d.Front.Stop()
	d.StartMapper()
	a.answerList()
	d.WaitCount("116", 2)
	want(t, "requests for a list", len(a.Messages(rig.Requests+rig.List)), 2)
	a.answer(rig.Update, id, "successful", foreignList)
	wantDone(t, op)
}

// The mapper dies with its 501 unsent, and the tenant is slow to say that the operation is still pending.
func TestMapperRepeatsAResultAndNotTheRequest(t *testing.T) {
	d, a := withForeignAgent(t)
	d.Tolerate(tenant.Stray)
	d.Drop(tenant.FromDevice, "501")
	a.up(1)
	a.answerList()
	op := d.Install("jq")
	id, _ := a.request(rig.Update)
	a.answer(rig.Update, id, "executing", "")
	rig.Until(t, "the 501 to be noted", func() bool { return statusNote(t, d) != "" })
	d.Front.Stop()
	rig.Check(t, os.Remove(d.Front.StateDir+"/mapper/notes/c8y"))
	a.answer(rig.Update, id, "successful", foreignList)
	release := d.Delay(tenant.ToDevice, "528")
	d.StartMapper()
	d.WaitCount("503", 1)
	release()
	a.answerList()
	wantDone(t, op)
	want(t, "requests", len(a.Messages(rig.Requests+rig.Update)), 1)
}
