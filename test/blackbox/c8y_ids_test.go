package blackbox

import (
	"testing"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

func withIDsOverEachTransport(t *testing.T, test func(*testing.T, *tenant.Device, *rig.Plugin)) {
	t.Parallel()
	for _, transport := range tenant.Transports {
		t.Run(string(transport), func(t *testing.T) {
			d, plugin := withTenant(t, transport, tenant.WithIDs)
			test(t, d, plugin)
		})
	}
}

// startWithIDs returns once the device has had an operation with its id. Under load, the first
// 528 could otherwise be started before its notification has come.
func startWithIDs(t *testing.T, d *tenant.Device) {
	t.Helper()
	d.Start()
	d.Drop(tenant.ToDevice, "528")
	wantDone(t, d.Install("first"))
}

func TestCloudOperationsWithIDs(t *testing.T) {
	withIDsOverEachTransport(t, func(t *testing.T, d *tenant.Device, plugin *rig.Plugin) {
		startWithIDs(t, d)
		child := d.Create("child", tenant.SoftwareUpdate, "528,child,other,1,,install")
		a, bad, same, unreadable := d.Install("a=1"), d.Install("bad"), d.Install("a=1"), d.Update("x", "1", "", "upgrade")
		want(t, "the list", wantDone(t, a).Installed, []string{"base=1::pkg", "first=::pkg", "a=1::pkg"})
		wantFailed(t, bad, "Permission denied")
		wantDone(t, same)
		wantFailed(t, unreadable, "upgrade")

		a.NotifyAgain()
		bad.NotifyAgain()
		op, gate := executing(t, d, plugin, "cut")
		wantDone(t, a)
		wantFailed(t, bad, "Permission denied")
		d.Kill()
		gate.Open()
		d.Start()
		wantFailed(t, op, "interrupted")

		d.Drop(tenant.ToDevice, "510") // as in startWithIDs
		restart := d.Restart()
		restart.WaitFor(tenant.Executing)
		rig.Until(t, "the restart command", func() bool { return d.Agent.CountCalls("reboot now") == 1 })
		d.Kill()
		d.Agent.SetBootID("second-boot")
		d.Start()
		wantDone(t, restart)
		// Only the request log on disk still knows these.
		a.NotifyAgain()
		d.WaitCount("506,"+a.ID(), 3)
		ended := d.Count("506," + restart.ID())
		restart.NotifyAgain()
		d.WaitCount("506,"+restart.ID(), ended+1)

		wantInstalls(t, d.Agent, "first a bad a cut")
		want(t, "reboots", d.Agent.CountCalls("reboot"), 1)
		want(t, "statuses without an id", d.Count("501")+d.Count("502")+d.Count("503"), 0)
		want(t, "a child's operation", child.State().Status, tenant.Pending)
	})
}

// Without ids, the bridge's repeat starts the next operation, which then fails.
func TestCloudBridgeRepeatsA504(t *testing.T) {
	d, plugin := withTenant(t, tenant.Bridge, tenant.WithTap, tenant.WithIDs)
	startWithIDs(t, d)
	d.WaitBridged()
	silenced, gate := d.SilenceAt("504", tenant.Unacknowledged), plugin.Hold("install")
	first, second, cancelled, last := d.Install("a"), d.Install("a"), d.Install("bad"), d.Install("c")
	silenced()
	cancelled.Cancel()
	relink(t, d)
	d.WaitCount("504,"+first.ID(), 2)
	gate.Open()
	for _, op := range []*tenant.Operation{first, second, last} {
		wantDone(t, op)
	}
	wantInstalls(t, d.Agent, "first a a c")
}

func TestCloudIDComesAfterTheOperationHasStarted(t *testing.T) {
	d, plugin := withTenant(t, tenant.Direct, tenant.WithIDs)
	d.Start()
	release := d.Delay(tenant.ToDevice, "{")
	op, gate := executing(t, d, plugin, "a")
	same := d.Install("a")
	release()
	gate.Open()
	wantDone(t, op)
	wantDone(t, same)
	wantDone(t, d.Install("b"))
	wantInstalls(t, d.Agent, "a a b")
}

// Each release finishes the restart that the other has begun, and then runs what is behind it.
func TestCloudChangeOfReleaseInMidOperation(t *testing.T) {
	d, _ := withTenant(t, tenant.Direct, tenant.WithIDs)
	current, first := d.Agent.Program, []string{rig.FirstRelease(t)}
	startWithIDs(t, d)
	for i, next := range [][]string{first, current} {
		before := statusNote(t, d)
		restart, bad := d.Restart(), d.Install("bad")
		rig.Until(t, "the restart", func() bool { return d.Agent.CountCalls("reboot now") == i+1 && statusNote(t, d) != before })
		d.Kill()
		d.Agent.SetBootID(restart.ID())
		d.Agent.Program = next
		d.Start()
		wantDone(t, restart)
		wantFailed(t, bad, "Permission denied")
		want(t, "whether software without a type is offered", d.Inventory().Offers(""), i == 1)
	}
	wantInstalls(t, d.Agent, "first bad bad")
	want(t, "reboots", d.Agent.CountCalls("reboot"), 2)
}
