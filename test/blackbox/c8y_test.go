package blackbox

import (
	"strings"
	"testing"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

const (
	say114    = "114,c8y_Restart,c8y_SoftwareUpdate"
	status501 = "501,c8y_SoftwareUpdate"
	status502 = "502,c8y_SoftwareUpdate,"
	status503 = "503,c8y_SoftwareUpdate"
)

// withTenant is prepared, for an agent that has a tenant. Its plugin fails to install "bad".
func withTenant(t *testing.T, transport tenant.Transport, options ...tenant.Option) (*tenant.Device, *rig.Plugin) {
	t.Helper()
	t.Parallel()
	d := tenant.NewDevice(t, transport, options...)
	plugin := d.Agent.Plugin("pkg", "base=1")
	plugin.On("install", `[ "$name" != bad ] || { echo Permission denied >&2; exit 2; }`)
	return d, plugin
}

func overEachTransport(t *testing.T, test func(*testing.T, *tenant.Device, *rig.Plugin)) {
	t.Parallel()
	for _, transport := range tenant.Transports {
		t.Run(string(transport), func(t *testing.T) {
			d, plugin := withTenant(t, transport)
			test(t, d, plugin)
		})
	}
}

func wantDone(t *testing.T, op *tenant.Operation) tenant.State {
	t.Helper()
	state := op.Wait()
	want(t, "the operation", string(state.Status)+state.Reason, string(tenant.Successful))
	return state
}

func wantFailed(t *testing.T, op *tenant.Operation, parts ...string) tenant.State {
	t.Helper()
	state := op.Wait()
	want(t, "the operation", state.Status, tenant.Failed)
	wantText(t, "the reason", state.Reason, parts...)
	return state
}

// wantInstalls checks which modules the plugins were told to install, and in which order.
func wantInstalls(t *testing.T, agent *rig.Agent, names string) {
	t.Helper()
	var got []string
	for _, call := range agent.Calls() {
		if words := strings.Fields(call); words[1] == "install" {
			got = append(got, words[2])
		}
	}
	want(t, "installs", strings.Join(got, " "), names)
}

func statusNote(t *testing.T, d *tenant.Device) string {
	return rig.ReadFile(t, d.Front.StateDir+"/notes/c8y") + rig.ReadFile(t, d.Front.StateDir+"/mapper/notes/c8y")
}

// executing returns once the plugin is held in an install, and the device knows that the tenant has its 501.
func executing(t *testing.T, d *tenant.Device, plugin *rig.Plugin, module string) (*tenant.Operation, *rig.Gate) {
	t.Helper()
	gate, before := plugin.Hold("install"), statusNote(t, d)
	op := d.Install(module)
	op.WaitFor(tenant.Executing)
	gate.WaitReached()
	rig.Until(t, "the 501 to be noted", func() bool { return statusNote(t, d) != before })
	d.WaitBridged()
	return op, gate
}

// greeting is all that a device says at start, when nothing was left unfinished.
func greeting(d *tenant.Device, list string) []string {
	if d.Broker == nil {
		return []string{"100,external_id,sm-agent", say114, "143", list, "500"}
	}
	return []string{say114, "143", list, "500"}
}

func TestCloudFlows(t *testing.T) {
	overEachTransport(t, func(t *testing.T, d *tenant.Device, plugin *rig.Plugin) {
		d.Start()
		sent := greeting(d, "116,base,1::pkg,")
		want(t, "the start", d.Received(), sent)

		wantDone(t, d.Install("a=2"))
		sent = append(sent, status501, "116,base,1::pkg,,a,2::pkg,", status503)
		want(t, "a success", d.Received(), sent)

		// One module that fails fails the operation.
		failure := wantFailed(t, d.Install("b=3", "bad", "c"), "Permission denied")
		sent = append(sent, status501, "116,base,1::pkg,,a,2::pkg,,b,3::pkg,", status502+tenant.Row(failure.Reason))
		want(t, "a failure", d.Received(), sent)

		op, gate := executing(t, d, plugin, "cut")
		d.Agent.Kill()
		gate.Open()
		d.Drop(tenant.ToDevice, "528") // or a mapper could start it before the agent has declared itself
		pending := d.Install("next")
		d.Start()
		failure = wantFailed(t, op, "interrupted")
		wantDone(t, pending)
		const list = "116,base,1::pkg,,a,2::pkg,,b,3::pkg,"
		restart := greeting(d, list)
		if sent = append(sent, status501); d.Broker == nil {
			sent, restart = append(sent, restart[0]), restart[1:]
		}
		sent = append(append(sent, status502+tenant.Row(failure.Reason), list), restart...)
		want(t, "a start after an interruption", d.Received(), append(sent, status501, list+",next,::pkg,", status503))
		wantInstalls(t, d.Agent, "a b bad cut next")
	})
}

func TestCloudExample(t *testing.T) {
	overEachTransport(t, func(t *testing.T, d *tenant.Device, plugin *rig.Plugin) {
		plugin.SetInstalled("software2=version2")
		d.Start()
		const example = "528,external_id,software1,version1,url1,install,software2,version2,url2,delete"
		wantFailed(t, d.Create(tenant.DeviceID, tenant.SoftwareUpdate, example), "url", "https://")
		wantCalls(t, d.Agent)

		hosted := strings.Replace(example, "url1", d.Host("the package"), 1)
		state := wantDone(t, d.Create(tenant.DeviceID, tenant.SoftwareUpdate, hosted))
		want(t, "the list", state.Installed, []string{"software1=version1::pkg"})
		want(t, "the file", plugin.File("file"), "the package")
		want(t, "removals", d.Agent.CountCalls("pkg remove software2 --module-version version2"), 1)
	})
}

func TestCloudOperationsRunInOrder(t *testing.T) {
	overEachTransport(t, func(t *testing.T, d *tenant.Device, plugin *rig.Plugin) {
		others := []*tenant.Operation{
			d.Create("child", tenant.SoftwareUpdate, "528,child,other,1,,install"),
			d.Create("child", tenant.Restart, "510,child"),
			d.Create(tenant.DeviceID, "c8y_Command", tenant.Row("511", tenant.DeviceID, "echo \"\n528,external_id,smuggled,1,,install\n")),
			d.Create(tenant.DeviceID, "c8y_DeviceProfile", "527,external_id,$SW,profile,1,,install"),
		}
		first, second := d.Install("a"), d.Install("bad")
		gate := plugin.Hold("install")
		d.Start()
		first.WaitFor(tenant.Executing)
		third := d.Install("c")
		gate.WaitReached()
		want(t, "the second, meanwhile", second.State().Status, tenant.Pending)
		gate.Open()
		wantDone(t, first)
		wantFailed(t, second, "Permission denied")
		wantDone(t, third)
		wantInstalls(t, d.Agent, "a bad c")
		want(t, "reboots", d.Agent.CountCalls("reboot"), 0)
		for _, op := range others {
			want(t, "an operation for others", op.State().Status, tenant.Pending)
		}
	})
}

func TestCloudRestart(t *testing.T) {
	overEachTransport(t, func(t *testing.T, d *tenant.Device, _ *rig.Plugin) {
		d.Start()
		restart, update := d.Restart(), d.Install("a")
		restart.WaitFor(tenant.Executing)
		rig.Until(t, "the restart command", func() bool { return d.Agent.CountCalls("reboot now") == 1 })
		d.Kill()
		want(t, "the restart, before the boot", restart.State().Status, tenant.Executing)
		want(t, "the update behind it", update.State().Status, tenant.Pending)
		d.Agent.SetBootID("second-boot")
		d.Start()
		wantDone(t, restart)
		wantDone(t, update)
		want(t, "reboots", d.Agent.CountCalls("reboot"), 1)

		d.Agent.OnRestart(`echo 'not "permitted", see C:\' >&2; exit 1`)
		wantFailed(t, d.Restart(), `not "permitted", see C:`)
	})
}

func TestCloudTypes(t *testing.T) {
	overEachTransport(t, func(t *testing.T, d *tenant.Device, plugin *rig.Plugin) {
		other := d.Agent.Plugin("other", "old=1", "kept=1")
		d.Agent.Set("default-plugin", "pkg")
		d.Front.Set("c8y-types", "yes")
		d.Start()
		want(t, "types", d.Inventory().Types, []string{"other", "pkg"})
		wantDone(t, d.Update(
			"plain", "1", "", "install", "typed", "2::other", " ", "install", "old", "::other", "https://127.0.0.1:1/unused", "delete",
			"colons", "a::b::pkg", "", "install", `say "x", twice`, "3::", "", "install"))
		wantDone(t, d.Create(tenant.DeviceID, tenant.SoftwareUpdate, "529,external_id,advanced,4::x,other, ,install,base,1,pkg,,delete"))
		// A tenant may send both for one operation. Only the 529 has the type.
		wantDone(t, d.Create(tenant.DeviceID, tenant.SoftwareUpdate, "528,external_id,twin,5,,install\n529,external_id,twin,5,other,,install"))
		state := wantDone(t, d.Install("last=6"))
		want(t, "other", other.Installed(), []string{"kept=1", "typed=2", "advanced=4::x", "twin=5"})
		want(t, "pkg", plugin.Installed(), []string{"plain=1", `say "x", twice=3`, "colons=a::b", "last=6"})
		want(t, "the list", state.Installed, []string{
			"kept=1::other", "typed=2::other", "advanced=4::x::other", "twin=5::other",
			"plain=1::pkg", `say "x", twice=3::pkg`, "colons=a::b::pkg", "last=6::pkg",
		})
		want(t, "installs of the twins", d.Agent.CountCalls("other install twin")+d.Agent.CountCalls("pkg install twin"), 1)
	})
}

func TestCloudOperationsThatCannotBeRead(t *testing.T) {
	overEachTransport(t, func(t *testing.T, d *tenant.Device, _ *rig.Plugin) {
		d.Start()
		for _, noise := range []string{"", "528", `"`, "\xff\x00", "106,child"} {
			d.Send(noise)
		}
		reasons := map[*tenant.Operation]string{}
		for row, reason := range map[string]string{
			"528,external_id,a,1":                     "fields",
			"528,external_id,a,1,,upgrade":            "upgrade",
			"528,external_id,,1,,install":             "name",
			`528,external_id,"a,1,,install`:           "quotes",
			"528,external_id,--force,1,,install":      "--force",
			"528,external_id,a,1::nosuch,,install":    "nosuch",
			"528,external_id,a,1,file:///etc,install": "url",
			"529,external_id,a,1,,install":            "fields",
		} {
			reasons[d.Create(tenant.DeviceID, tenant.SoftwareUpdate, row)] = reason
		}
		wantDone(t, d.Install("good"))
		for op, reason := range reasons {
			wantFailed(t, op, reason)
		}
		wantInstalls(t, d.Agent, "good")
	})
}

func TestCloudKeepsOperationsOfOtherSoftware(t *testing.T) {
	d, plugin := withTenant(t, tenant.Bridge)
	dir := d.Front.Dir + "/operations/"
	for _, name := range []string{"c8y_LogfileRequest", "c8y_Restart", "c8y_Command.template", "child/c8y_Firmware"} {
		rig.WriteFile(t, dir+name, "", 0o644)
	}
	d.Front.Set("c8y-operations", "c8y_Relay,c8y_LogfileRequest")
	d.Start()
	want(t, "at start", d.Inventory().Operations, []string{"c8y_LogfileRequest", "c8y_Relay", "c8y_Restart", "c8y_SoftwareUpdate"})
	plugin.On("install", ": >"+dir+"c8y_Command")
	wantDone(t, d.Install("shell"))
	d.WaitCount("114,c8y_Command,c8y_LogfileRequest,c8y_Relay,c8y_Restart,c8y_SoftwareUpdate", 1)
}

func TestCloudIsToldOfLocalChanges(t *testing.T) {
	d, _ := withTenant(t, tenant.Direct)
	d.Start()
	outcome := d.Agent.Run("install", "local")
	want(t, outcome.Output(), outcome.Code, 0)
	d.WaitCount("116,base,1::pkg,,local,::pkg,", 1)
}
