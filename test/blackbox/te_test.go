package blackbox

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

const (
	teUpdate = rig.TeUpdate + "/c8y-mapper-1"
	teWhole  = "init scheduled executing successful"
)

var teInstall = rig.TeUpdateRequest(rig.Installs("pkg", "a=1"))

// teDevice is a device whose agent speaks only te/.
type teDevice struct {
	*rig.Te
	device *rig.Device
	agent  *rig.Agent
	plugin *rig.Plugin
}

func tePrepared(t *testing.T, brokerConfig ...string) *teDevice {
	t.Helper()
	d, plugin := prepared(t, brokerConfig...)
	d.Agent.Set("dialects", "te")
	return &teDevice{rig.NewTe(t, d.Broker.Addr), d, d.Agent, plugin}
}

func teStarted(t *testing.T, brokerConfig ...string) *teDevice {
	t.Helper()
	d := tePrepared(t, brokerConfig...)
	d.start()
	return d
}

func (d *teDevice) start() {
	d.agent.Start()
	d.WaitReady(d.agent.Pid())
}

func (d *teDevice) stop() {
	d.Settle()
	d.agent.WaitForgotten()
	d.agent.Stop()
}

func (d *teDevice) installing() *rig.Gate {
	gate := d.plugin.Hold("install")
	d.Request(teUpdate, teInstall)
	d.State(teUpdate, "executing")
	gate.WaitReached()
	return gate
}

// waitHandled returns once the agent has handled all that was published before.
func (d *teDevice) waitHandled() {
	before := len(d.Messages(d.Service + "/status/health"))
	d.Publish(d.Topic("health/check"), "")
	for len(d.Messages(d.Service+"/status/health")) == before {
		d.Next(d.Service + "/status/health")
	}
}

func (d *teDevice) wantInstalls(t *testing.T, n int) {
	t.Helper()
	d.Settle()
	want(t, "installs", d.agent.CountCalls("pkg install"), n)
}

func TestTeGreeting(t *testing.T) {
	d := tePrepared(t)
	d.agent.Plugin("apt")
	d.start()
	health := d.Service + "/status/health"
	wantJSON(t, d.Retained(d.Service), `{"@type":"service","@parent":"device/main//","name":"tedge-agent","type":"service"}`)
	wantJSON(t, d.Retained(d.Topic(rig.TeUpdate)), `{"types":["apt","pkg"]}`)
	wantJSON(t, d.Retained(d.Topic(rig.TeList)), `{"types":["apt","pkg"]}`)
	wantJSON(t, d.Retained(d.Topic(rig.TeRestart)), `{}`)
	want(t, "the main device's registration", d.Retained(d.Device), "")
	wantText(t, "the broker's log", d.device.Broker.Log(), " as sm-agent-te ")
	want(t, "messages of tedge/commands", len(d.device.Messages("")), 0)

	d.Next(health)
	d.installing()
	for _, check := range []string{d.Service + "/cmd/health/check", d.Topic("health/check")} {
		d.Publish(check, "")
		wantText(t, "health", d.Next(health).Payload, fmt.Sprintf(`{"status":"up","pid":%d,"time":`, d.agent.Pid()))
	}
	d.agent.Kill()
	d.Next(health)
	wantJSON(t, d.Retained(health), fmt.Sprintf(`{"status":"down","pid":%d}`, d.agent.Pid()))
}

func TestTeCapabilitiesFollowTheTypes(t *testing.T) {
	d := tePrepared(t)
	rig.Check(t, os.Remove(d.plugin.Path))
	d.agent.Start()
	d.Next(d.Topic(rig.TeRestart))
	wantFailure(t, d.Settle(), "Could not list")
	want(t, "the capability with no plugin", d.Retained(d.Topic(rig.TeUpdate)), "")

	d.agent.Plugin("pkg")
	d.Settle()
	wantJSON(t, d.Next(d.Topic(rig.TeUpdate)).Payload, `{"types":["pkg"]}`)
	d.agent.Plugin("app")
	d.Settle()
	wantJSON(t, d.Next(d.Topic(rig.TeUpdate)).Payload, `{"types":["app","pkg"]}`)
	d.Settle()
	want(t, "declarations", len(d.Messages(d.Topic(rig.TeUpdate))), 2)

	// That is how a mapper is made to ask for the list.
	rig.WriteFile(t, d.agent.Dir+"/request", install(1, "a=1"), 0o644)
	want(t, "exit status", d.agent.Run("apply", "request").Code, 0)
	wantJSON(t, d.Next(d.Topic(rig.TeUpdate)).Payload, `{"types":["app","pkg"]}`)
}

func TestTeUnknownFieldsComeBack(t *testing.T) {
	d := teStarted(t)
	const fields = `"id":{"n":1e3},"note":"a\u001b\"é","updateList":[{"type":"pkg","x":[1,null],
		"modules":[{"name":"a","version":"1","action":"install","colour":"red"}]}]}`
	d.Request(teUpdate, "\ufeff"+`{"status":"init",`+strings.Replace(fields, "null]", "null,]", 1))
	for _, status := range []string{"scheduled", "executing", "successful"} {
		wantJSON(t, d.State(teUpdate, status).Text, `{"status":"`+status+`",`+fields)
	}
	wantJSON(t, d.Retained(d.Topic(teUpdate)), `{"status":"successful",`+fields)

	wantJSON(t, d.Ask("software_list/1", `{"status":"init","by":"me"}`).Text, `{"status":"successful","by":"me",
		"currentSoftwareList":[{"type":"pkg","modules":[{"name":"base","version":"1"},{"name":"a","version":"1"}]}]}`)
	want(t, "states", d.History("software_list/1"), teWhole)
	for _, m := range d.Messages("") {
		want(t, "QoS on "+m.Topic, m.QoS, 1)
	}
}

func TestTeFailure(t *testing.T) {
	d := teStarted(t)
	d.plugin.On("install", "echo no such thing >&2; exit 2")
	r := d.Ask(teUpdate, rig.TeUpdateRequest(rig.Modules("pkg", "install a=1", "remove base")))
	wantFailure(t, r, "no such thing")
	want(t, "failures", r.Failures.String(), "pkg: install a=1 (no such thing), remove base (Skipped)")
	wantNoText(t, "the state", r.Text, "currentSoftwareList")
	var state struct{ LogPath string }
	rig.Check(t, json.Unmarshal([]byte(r.Text), &state))
	wantText(t, "the log", rig.ReadFile(t, state.LogPath), "no such thing")
}

func TestTeBadInput(t *testing.T) {
	d := teStarted(t)
	for i, c := range [][2]string{
		{`{"status":"init","updateList":5}`, "updateList: must be an array"},
		{`{"status":"init"}`, "updateList: is missing"},
		{`{"status":"init","updateList":[`, "not valid JSON"},
		{`{"status":"init","updateList":[],"dryRun":true}`, "dryRun"},
		{`{"pad":"` + strings.Repeat("x", 1<<20) + `","status":"init"}`, "1 MiB"},
	} {
		path := fmt.Sprint(rig.TeUpdate, "/", i)
		wantFailure(t, d.Ask(path, c[0]), c[1])
		want(t, "states", strings.TrimPrefix(d.History(path), "init "), "executing failed")
	}
	wantFailure(t, d.Ask("restart/"+strings.Repeat("x", 2000), rig.TeInit), "1024 bytes")

	left := map[string]string{"restart/a": `{`, "restart/b": `{}`, "restart/c": `{"status":"custom"}`, "firmware_update/d": rig.TeInit}
	for path, state := range left {
		d.Request(path, state)
	}
	d.Settle()
	for path, state := range left {
		want(t, path, d.Retained(d.Topic(path)), state)
	}
	wantCalls(t, d.agent)
}

func TestTeResultTooLargeForTheBroker(t *testing.T) {
	for _, limit := range []string{"message_size_limit 1000", "max_packet_size 1000"} {
		t.Run(limit, func(t *testing.T) {
			d := teStarted(t, limit)
			d.plugin.SetInstalled(rig.Numbered(200)...)
			wantFailure(t, d.Settle(), "does not take a message")
			wantSuccess(t, d.Ask(teUpdate, teInstall), "")
		})
	}
}

func TestTeRestart(t *testing.T) {
	d := teStarted(t)
	d.Request("restart/1", `{"status":"init","by":"me"}`)
	rig.Until(t, "the reboot", func() bool { return d.agent.CountCalls("reboot") == 1 })
	want(t, "states", d.Retained(d.Topic("restart/1")), `{"status":"executing","by":"me"}`)
	d.agent.Kill()
	d.device.Broker.Kill()
	d.device.Broker.Start()
	d.Connect()
	d.agent.SetBootID("second-boot")
	d.start()
	wantJSON(t, d.Outcome("restart/1").Text, `{"status":"successful","by":"me"}`)
	wantCalls(t, d.agent, "reboot now")
}

func TestTeChildDevice(t *testing.T) {
	d := tePrepared(t)
	d.agent.Set("te-root", "plant")
	d.agent.Set("te-device", "device/pump")
	d.Te = rig.NewTeFor(t, d.device.Broker.Addr, "plant", "pump")
	d.start()
	want(t, "the first registration", d.Messages(d.Device)[0], rig.Message{Topic: d.Device, Payload: `{"@type":"child-device"}`, QoS: 1})
	wantText(t, "the service", d.Retained(d.Service), `"@parent":"device/pump//"`)
	d.Retain("plant/device/main///cmd/"+teUpdate, teInstall)
	wantSuccess(t, d.Ask(teUpdate, teInstall), "")
	d.wantInstalls(t, 1)

	const named = `{"@type":"child-device","@id":"pump-7"}`
	d.stop()
	d.Retain(d.Device, named)
	d.start()
	want(t, "the registration", d.Retained(d.Device), named)

	for _, bad := range []string{"--te-device=pump", "--te-device=device/+//", "--te-device=device/a/b/c", "--te-root=a/b"} {
		outcome := d.agent.Run("run", bad)
		want(t, "exit status for "+bad, outcome.Code, 2)
		wantText(t, "the error", outcome.Stderr, bad[2:9])
	}
}
