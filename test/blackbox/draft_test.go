package blackbox

import (
	"fmt"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

var draftInstall = rig.DraftRequest(rig.Installs("pkg", "a=1"))

// draftDevice is a device whose agent speaks only the draft.
type draftDevice struct {
	*rig.Draft
	device *rig.Device
	agent  *rig.Agent
	plugin *rig.Plugin
}

func draftPrepared(t *testing.T, brokerConfig ...string) *draftDevice {
	t.Helper()
	d, plugin := prepared(t, brokerConfig...)
	d.Agent.Set("dialects", "draft")
	return &draftDevice{rig.NewDraft(t, d.Broker.Addr), d, d.Agent, plugin}
}

func draftStarted(t *testing.T, brokerConfig ...string) *draftDevice {
	t.Helper()
	d := draftPrepared(t, brokerConfig...)
	d.start()
	return d
}

func (d *draftDevice) start() rig.DraftList {
	d.agent.Start()
	return d.List()
}

func (d *draftDevice) stop() {
	d.agent.WaitForgotten()
	d.agent.Stop()
}

func (d *draftDevice) installing() *rig.Gate {
	gate := d.plugin.Hold("install")
	d.Request(draftInstall)
	d.Status()
	gate.WaitReached()
	return gate
}

// wantInstalls first runs a removal, which comes after all that was asked before.
func (d *draftDevice) wantInstalls(t *testing.T, n int) {
	t.Helper()
	want(t, "status of the next request", d.Ask(rig.DraftRequest(rig.Modules("pkg", "uninstall base"))).Status, "SUCCESSFUL")
	want(t, "removals", d.agent.CountCalls("pkg remove"), 1)
	want(t, "installs", d.agent.CountCalls("pkg install"), n)
}

func draftExample(t *testing.T) string {
	url := serve(t, map[string]string{"/collectd-5.12.0.tar.bz2": "tarball"}) + "/collectd-5.12.0.tar.bz2"
	return `{"software-update": [
		{"type": "debian", "list": [
			{"name": "nodered", "version": "1.0.0", "action": "install"},
			{"name": "collectd", "version": "5.7", "url": "` + url + `", "action": "install"}]},
		{"type": "docker", "list": [
			{"name": "nginx", "version": "1.21.0", "action": "install"},
			{"name": "mongodb", "version": "4.4.6", "action": "uninstall"}]}]}`
}

func TestDraftListAtStart(t *testing.T) {
	d := draftPrepared(t)
	d.plugin.SetInstalled()
	d.agent.Plugin("debian", "nodered=1.0.0", "collectd=5.7")
	d.agent.Plugin("docker", "nginx=1.21.0", "mongodb=4.4.6")
	list := d.start()
	wantJSON(t, list.Text, fmt.Sprintf(`{"id":%d,"software-list":[
		{"type":"debian","list":[{"name":"nodered","version":"1.0.0"},{"name":"collectd","version":"5.7"}]},
		{"type":"docker","list":[{"name":"nginx","version":"1.21.0"},{"name":"mongodb","version":"4.4.6"}]}]}`, list.ID))
	wantText(t, "the broker's log", d.device.Broker.Log(), " as sm-agent-draft ")
	d.Publish(rig.DraftListStatuses, fmt.Sprintf(`{"id":%d,"status":"FAILED","reason":"List too long"}`, list.ID))
	d.agent.WaitLog("List too long")
	d.wantInstalls(t, 0)
	want(t, "messages", d.History(), "list EXECUTING list SUCCESSFUL")
}

func TestDraftUpdate(t *testing.T) {
	d := draftPrepared(t)
	debian := d.agent.Plugin("debian")
	d.agent.Plugin("docker", "mongodb=4.4.6")
	d.start()
	d.Request(draftExample(t))
	wantJSON(t, d.Status().Text, `{"software-update-status":"EXECUTING"}`)
	want(t, "the list", d.Accept().Groups.String(), "debian: nodered=1.0.0, collectd=5.7; docker: nginx=1.21.0; pkg: base=1")
	wantJSON(t, d.Status().Text, `{"software-update-status":"SUCCESSFUL"}`)
	want(t, "the file", debian.File("file"), "tarball")
	var calls []string
	for _, call := range d.agent.Calls() {
		if call, _, _ = strings.Cut(call, " --"); !strings.HasSuffix(call, "update-list") {
			calls = append(calls, call)
		}
	}
	want(t, "calls", strings.Join(calls, "; "), "debian prepare; docker prepare; debian install nodered; debian install collectd; "+
		"docker remove mongodb; docker install nginx; debian finalize; docker finalize")
}

func TestDraftDetails(t *testing.T) {
	d := draftPrepared(t)
	debian, docker := d.agent.Plugin("debian"), d.agent.Plugin("docker")
	d.start()
	check := func(reason, collectd, nginx, mongodb string) {
		t.Helper()
		wantJSON(t, d.Ask(draftExample(t)).Text, `{"software-update-status":"FAILED","reason":"`+reason+`","details":[
			{"type":"debian","list":[{"name":"nodered","version":"1.0.0","action":"install","status":"SUCCESSFUL"},
				{"name":"collectd","version":"5.7","action":"install",`+collectd+`}]},
			{"type":"docker","list":[{"name":"nginx","version":"1.21.0","action":"install",`+nginx+`},
				{"name":"mongodb","version":"4.4.6","action":"uninstall",`+mongodb+`}]}]}`)
	}
	const done = `"status":"SUCCESSFUL"`
	const timeout, skipped = `"status":"FAILED","reason":"Network timeout"`, `"status":"FAILED","reason":"Skipped"`
	debian.On("install", `[ "$name" != collectd ] || { echo Network timeout >&2; exit 2; }`)
	check("Could not install collectd: Network timeout", timeout, skipped, skipped)
	debian.On("install", ":")
	docker.On("install", "echo Network timeout >&2; exit 2")
	check("Could not install nginx: Network timeout", done, timeout, done)
	want(t, "messages", d.History(), "list EXECUTING list FAILED EXECUTING list FAILED")
}

func TestDraftListRefused(t *testing.T) {
	d := draftStarted(t)
	d.Request(draftInstall)
	id := d.List().ID
	late := fmt.Sprintf(`{"id":%d,"status":"SUCCESSFUL"}`, id-1)
	for _, other := range []string{`{`, `{"status":"SUCCESSFUL"}`, late, fmt.Sprintf(`{"id":%d}`, id)} {
		d.Publish(rig.DraftListStatuses, other)
	}
	d.Publish(rig.DraftListStatuses, fmt.Sprintf(`{"id": %d, "status": "FAILED", "reason": "List too long"}`, id))
	wantJSON(t, d.Outcome().Text, `{"software-update-status":"FAILED",
		"reason":"Every change was made, but the mapper refused the software list: List too long",
		"details":[{"type":"pkg","list":[{"name":"a","version":"1","action":"install","status":"SUCCESSFUL"}]}]}`)
}

func TestDraftMapperSilent(t *testing.T) {
	d := draftPrepared(t)
	d.agent.Set("draft-list-timeout", "200ms")
	d.start()
	d.Request(draftInstall)
	wantText(t, "the status", d.Outcome().Text, `"software-update-status":"FAILED"`, "within 200ms (draft-list-timeout)")
}

func TestDraftListTooLargeForTheBroker(t *testing.T) {
	for _, limit := range []string{"message_size_limit 1000", "max_packet_size 1000"} {
		t.Run(limit, func(t *testing.T) {
			d := draftPrepared(t, limit)
			d.agent.Set("draft-list-timeout", "200ms") // a broker that drops the list may look like a silent mapper
			d.start()
			d.plugin.SetInstalled(rig.Numbered(200)...)
			d.Request(draftInstall)
			wantText(t, "the status", d.Outcome().Text, `"software-update-status":"FAILED"`, "Every change was made, but", "software list")
		})
	}
}

func TestDraftStatusesKeepTheOrderOfRequests(t *testing.T) {
	d := draftStarted(t)
	gate := d.installing()
	faults := [][2]string{
		{`{`, "not valid JSON"},
		{`{"software-update":[{"list":[{"name":"a"}]}]}`, "software-update[0].list[0].action: is missing"},
		{strings.Repeat(" ", 1<<20) + "{}", "1 MiB"},
	}
	for _, fault := range faults {
		d.Request(fault[0])
	}
	d.agent.WaitLog("1 MiB")
	gate.Open()
	d.Accept()
	want(t, "the first status", d.Outcome().Status, "SUCCESSFUL")
	for _, fault := range faults {
		wantText(t, "the reason", d.Outcome().Reason, fault[1])
	}
	want(t, "messages", d.History(), "list EXECUTING list SUCCESSFUL"+strings.Repeat(" EXECUTING FAILED", 3))
}

func TestDraftKilledDuringAnUpdate(t *testing.T) {
	d := draftStarted(t)
	gate := d.installing()
	d.agent.Kill()
	gate.Open()
	want(t, "the list", d.start().Groups.String(), "pkg: base=1")
	status := d.Outcome()
	wantText(t, "the reason", status.Reason, "interrupted")
	wantNoText(t, "the status", status.Text, "details")
	want(t, "messages", d.History(), "list EXECUTING FAILED list")
	d.wantInstalls(t, 1)
}

func TestDraftKilledWhileTheMapperDecides(t *testing.T) {
	d := draftStarted(t)
	d.Request(draftInstall)
	d.List()
	d.agent.Kill()
	d.agent.Start()
	want(t, "the list", d.Accept().Groups.String(), "pkg: base=1, a=1")
	want(t, "the status", d.Outcome().Status, "SUCCESSFUL")
	d.List()
	d.wantInstalls(t, 1)
}

func TestDraftLostLink(t *testing.T) {
	d := draftPrepared(t)
	proxy := d.device.Proxy()
	d.start()
	d.Request(draftInstall)
	d.List()
	proxy.Stall()
	d.Request(rig.DraftRequest(rig.Installs("pkg", "b=1"))) // its first copy is lost, and the second is marked as a duplicate
	proxy.Restore()
	for range 2 {
		d.Accept()
		want(t, "the status", d.Outcome().Status, "SUCCESSFUL")
	}
	d.wantInstalls(t, 2)
}

func TestDraftSameRequestTwice(t *testing.T) {
	d := draftStarted(t)
	gate := d.installing()
	d.Request(draftInstall)
	d.agent.WaitLog("the same request is in progress")
	gate.Open()
	d.Accept()
	d.Outcome()
	for range 3 { // after the final status, it is a retry
		want(t, "the status", d.Ask(draftInstall).Status, "SUCCESSFUL")
	}
	d.wantInstalls(t, 4)
}

func TestDraftRetainedRequestRunsOnce(t *testing.T) {
	for _, early := range []bool{true, false} {
		t.Run(fmt.Sprint("before the first start=", early), func(t *testing.T) {
			d := draftPrepared(t)
			d.agent.Set("draft-list-timeout", "1ms")
			if !early {
				d.start()
			}
			if d.Retain(rig.DraftRequests, draftInstall); early {
				d.start()
			}
			d.Outcome()
			d.List()
			d.stop()
			d.agent.Set("draft-list-timeout", "1m")
			d.start()
			d.wantInstalls(t, 1)
		})
	}
}

func TestDraftRedelivery(t *testing.T) {
	d := draftStarted(t, rig.Persistent)
	// run has the request wait at the broker until the agent starts.
	run := func() {
		d.agent.Start()
		d.Accept()
		d.Accept()
		want(t, "the status", d.Outcome().Status, "SUCCESSFUL")
		d.stop()
	}
	d.stop()
	d.Request(draftInstall)
	restore := d.device.Broker.Snapshot()
	d.Connect()
	run()
	restore()
	d.Connect()
	d.start()
	d.agent.WaitLog("has sent before is ignored")
	d.stop()
	want(t, "installs", d.agent.CountCalls("pkg install"), 1)
	d.Request(draftInstall)
	run()
	want(t, "installs after a retry", d.agent.CountCalls("pkg install"), 2)
}

func TestDraftRetryAfterTheBrokerForgot(t *testing.T) {
	d := draftStarted(t)
	d.Ask(draftInstall)
	d.stop()
	d.device.Broker.Kill()
	d.device.Broker.Start()
	d.Connect()
	d.start()
	d.stop()
	d.Request(draftInstall) // it has the packet id that the first had
	d.agent.Start()
	d.Accept()
	d.Accept()
	d.Outcome()
	d.wantInstalls(t, 2)
}

func TestDraftListFollowsOtherFronts(t *testing.T) {
	d := draftPrepared(t)
	d.agent.Set("dialects", "draft,tedge")
	d.start()
	d.device.WaitUp()
	d.device.Update(1, rig.Installs("pkg", "a=1"))
	want(t, "the list", d.List().Groups.String(), "pkg: base=1, a=1")
	want(t, "messages", d.History(), "list list")
}

func TestReleaseWithoutTeAndDraft(t *testing.T) {
	d, _ := prepared(t)
	whole := rig.ReadFile(t, d.Agent.Program[0])
	d.Agent.Program[0] = rig.Build(t, "no-dialects", func(output string) []string {
		return []string{"env", "TAGS=no_te,no_draft", rig.Source(t) + "/scripts/build.sh", output}
	})
	for _, dialect := range []string{"te", "draft"} {
		function := "sm-agent/agent/" + dialect + ".(*front).serve"
		want(t, "the whole binary has "+dialect, strings.Contains(whole, function), true)
		want(t, "the lean one has "+dialect, strings.Contains(rig.ReadFile(t, d.Agent.Program[0]), function), false)
		wantText(t, "the error", d.Agent.Run("run", "--dialects", dialect).Stderr, "built without it")
	}
}
