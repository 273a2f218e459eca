package blackbox

import (
	"fmt"
	"regexp"
	"testing"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

// relink breaks the connection, and waits until the device has made another.
func relink(t *testing.T, d *tenant.Device) {
	t.Helper()
	if d.Broker == nil {
		attempts := d.Link.Attempts()
		d.Link.Cut()
		d.Link.Restore()
		rig.Until(t, "a new connection", func() bool { return d.Link.Attempts() > attempts })
		return
	}
	health := rig.NewClient(t, d.Broker.Addr, tenant.BridgeHealth)
	health.Next(tenant.BridgeHealth)
	d.Link.Cut()
	d.Link.Restore()
	health.Take("the bridge to be up again", func(m rig.Message) bool { return m.Payload == "1" })
}

var updateSucceeded = regexp.MustCompile(`update "[^"]+" from \w+: success`)

// waitResult waits until the agent has stored the success of its first update.
func waitResult(t *testing.T, d *tenant.Device) {
	t.Helper()
	rig.Until(t, "the result", func() bool { return updateSucceeded.MatchString(d.Agent.Log()) })
}

// Three operations wait, each with an outcome of its own, so a status on the wrong one shows.
func TestCloudFaultsAroundEachStatus(t *testing.T) {
	t.Parallel()
	for _, transport := range tenant.Transports {
		for _, status := range []string{"501", "503", "502"} {
			for _, moment := range []tenant.Moment{tenant.Lost, tenant.Unacknowledged, tenant.Acknowledged} {
				for _, kill := range []bool{false, true} {
					// A bridge acknowledges for the tenant, so there is less to tell apart. Its repeat of a 501 has a test of its own.
					if transport != tenant.Direct && (status == "502" || moment == tenant.Acknowledged ||
						status == "501" && moment == tenant.Unacknowledged || transport == tenant.Mapper && !kill) {
						continue
					}
					t.Run(fmt.Sprintf("%s/%s %s, kill %t", transport, status, moment, kill), func(t *testing.T) {
						faultAround(t, transport, status, moment, kill)
					})
				}
			}
		}
	}
}

func faultAround(t *testing.T, transport tenant.Transport, status string, moment tenant.Moment, kill bool) {
	d, plugin := withTenant(t, transport, tenant.WithTap)
	d.Tolerate(tenant.Stray)
	silenced := d.SilenceAt(status, moment)
	// The gate stands where the device has nothing more to say.
	held := map[string]string{"501": "a", "503": "bad", "502": "c"}[status]
	plugin.On("install", fmt.Sprintf(`[ "$name" != %s ] || "$0" held || exit 2
		[ "$name" != bad ] || { echo Permission denied >&2; exit 2; }`, held))
	gate := plugin.Hold("held")
	names := []string{"a", "bad", "c"}
	ops := []*tenant.Operation{d.Install("a"), d.Install("bad"), d.Install("c")}
	d.Start()
	silenced()
	running := status == "501" || moment == tenant.Acknowledged || transport != tenant.Direct
	if running {
		gate.WaitReached()
	}
	if kill {
		d.Kill()
	}
	if !kill || transport != tenant.Direct {
		relink(t, d)
	}
	gate.Open()
	d.Launch()

	for i, name := range names {
		switch {
		case kill && running && name == held:
			wantFailed(t, ops[i], "interrupted")
		case name == "bad":
			wantFailed(t, ops[i], "Permission denied")
		default:
			wantDone(t, ops[i])
		}
	}
	wantDone(t, d.Install("d"))
	wantInstalls(t, d.Agent, "a bad c d")
}

func TestCloudLostFinalStatus(t *testing.T) {
	overEachTransport(t, func(t *testing.T, d *tenant.Device, plugin *rig.Plugin) {
		d.Start()
		op, gate := executing(t, d, plugin, "a=1")
		stop, start := d.Link.Cut, d.Link.Restore
		if d.Broker != nil {
			stop, start = d.Broker.Stop, d.Broker.Start
		}
		stop()
		gate.Open()
		waitResult(t, d)
		d.Kill()
		d.Launch()
		want(t, "records without a link", len(d.Agent.Records()), 1)
		start()
		wantInventory(t, wantDone(t, op), plugin)
		wantDone(t, d.Install("b"))
		d.Agent.WaitForgotten()
		want(t, "messages of 503, for two operations", d.Count("503"), 2)
		wantInstalls(t, d.Agent, "a b")
	})
}

func TestCloudIsAskedAfterAnOutage(t *testing.T) {
	overEachTransport(t, func(t *testing.T, d *tenant.Device, plugin *rig.Plugin) {
		d.Start()
		first, gate := executing(t, d, plugin, "a")
		attempts := d.Link.Attempts()
		d.Link.Cut()
		rig.Until(t, "the device to notice", func() bool { return d.Link.Attempts() > attempts })
		missed := d.Install("b")
		gate.Open()
		waitResult(t, d)
		d.Link.Restore()
		wantDone(t, first)
		wantDone(t, missed)
		wantInstalls(t, d.Agent, "a b")
	})
}

func TestCloudListsAnOperationTwice(t *testing.T) {
	overEachTransport(t, func(t *testing.T, d *tenant.Device, plugin *rig.Plugin) {
		first := d.Install("a")
		d.Repeat(tenant.FromDevice, "500") // two answers before any 501
		gate := plugin.Hold("install")
		d.Start()
		gate.WaitReached()
		const again = `528,external_id,a,," ",install`
		d.Send(again)
		gate.Open()
		wantDone(t, first)
		d.WaitCount("500", 3)
		wantDone(t, d.Install("b"))
		d.Send(`528,external_id,b,," ",install`) // and once after the end
		wantDone(t, d.Install("c"))
		wantInstalls(t, d.Agent, "a b c")
	})
}

// On a slow link, a repeat can come after the next 500, as if it were the answer.
func TestCloudRepeatThatComesLateIsNotRun(t *testing.T) {
	overEachTransport(t, func(t *testing.T, d *tenant.Device, _ *rig.Plugin) {
		d.Start()
		d.WaitCount("500", 1)
		wantDone(t, d.Install("a"))
		asked := d.Count("500")
		d.Send(`528,external_id,a,," ",install`)
		d.WaitCount("500", asked+1)
		d.Send(`528,external_id,a,," ",install`)
		wantDone(t, d.Install("b"))
		wantInstalls(t, d.Agent, "a b")
	})
}

func TestCloudIdenticalOperationsAllRun(t *testing.T) {
	overEachTransport(t, func(t *testing.T, d *tenant.Device, _ *rig.Plugin) {
		ops := []*tenant.Operation{d.Install("a"), d.Install("b"), d.Install("a"), d.Install("a")}
		d.Start()
		for _, op := range ops {
			wantDone(t, op)
		}
		wantDone(t, d.Install("a"))
		wantInstalls(t, d.Agent, "a b a a a")
	})
}

// An operation that is created while the 500 is on its way is received before those that are older.
func TestCloudNewOperationOvertakesTheAnswer(t *testing.T) {
	d, _ := withTenant(t, tenant.Direct)
	older := d.Install("bad")
	release := d.Delay(tenant.FromDevice, "500")
	d.Launch()
	rig.Until(t, "the 500", func() bool { return d.Delayed(tenant.FromDevice) > 0 })
	newer := d.Install("b")
	release()
	wantFailed(t, older, "Permission denied")
	wantDone(t, newer)
	wantInstalls(t, d.Agent, "bad b")
}

// The tenant lists the second, and it cannot be told from the first, whose 501 is unconfirmed.
func TestCloudIdenticalOperationBehindAnUnconfirmed501(t *testing.T) {
	d, plugin := withTenant(t, tenant.Direct, tenant.WithTap)
	d.Tolerate(tenant.Overlap)
	d.Start()
	silenced, gate := d.SilenceAt("501", tenant.Unacknowledged), plugin.Hold("install")
	first := d.Install("a")
	silenced()
	gate.WaitReached()
	d.Kill()
	gate.Open()
	second := d.Install("a")
	d.Start()
	wantFailed(t, first, "interrupted")
	wantDone(t, d.Install("b")) // it is not left executing, to take the statuses of all that follow
	wantFailed(t, second, "interrupted")
	wantInstalls(t, d.Agent, "a b")
}

// The only operation is executing, so the tenant answers the 500 with silence.
func TestCloudUnconfirmed501OfTheOnlyOperation(t *testing.T) {
	d, _ := withTenant(t, tenant.Direct, tenant.WithTap)
	d.Start()
	silenced := d.SilenceAt("501", tenant.Unacknowledged)
	op := d.Install("a")
	silenced()
	relink(t, d)
	wantDone(t, op)
	want(t, "messages of 501", d.Count("501"), 1)
}

// The 501 was lost, and the tenant is so slow to say so that it is taken to have arrived.
func TestCloudIsSlowToListAnUnconfirmedOperation(t *testing.T) {
	d, _ := withTenant(t, tenant.Direct, tenant.WithTap)
	d.Tolerate(tenant.Stray)
	d.Start()
	silenced := d.SilenceAt("501", tenant.Lost)
	op := d.Install("a")
	silenced()
	release := d.Delay(tenant.ToDevice, "528")
	relink(t, d)
	d.WaitCount("503", 1)
	release()
	wantDone(t, op)
	wantInstalls(t, d.Agent, "a")
}

// Mosquitto sends again what was not acknowledged, and the tenant then starts the next operation too.
func TestCloudBridgeRepeatsA501(t *testing.T) {
	d, plugin := withTenant(t, tenant.Bridge, tenant.WithTap)
	d.Tolerate(tenant.Overlap)
	silenced, gate := d.SilenceAt("501", tenant.Unacknowledged), plugin.Hold("install")
	first, second, third := d.Install("a"), d.Install("b"), d.Install("c")
	d.Start()
	silenced()
	relink(t, d)
	second.WaitFor(tenant.Executing)
	gate.Open()
	wantDone(t, first)
	wantFailed(t, second, "not run")
	wantDone(t, third)
	wantInstalls(t, d.Agent, "a c")
}

func TestCloudCancelledDuringAnOutage(t *testing.T) {
	d, plugin := withTenant(t, tenant.Direct)
	d.Start()
	first, gate := executing(t, d, plugin, "a")
	cancelled, last := d.Install("bad"), d.Install("c")
	cancelled.Cancel()
	relink(t, d)
	gate.Open()
	wantDone(t, first)
	wantDone(t, last)
	wantInstalls(t, d.Agent, "a c")
}

func TestCloudReasonTooLargeForTheBroker(t *testing.T) {
	d, plugin := withTenant(t, tenant.Bridge, tenant.WithSmallPackets)
	plugin.On("install", `[ "$name" != bad ] || { printf 'Permission denied %0600d' 0 >&2; exit 2; }`)
	d.Start()
	wantFailed(t, d.Install("bad"), "Permission denied", "does not take")
	wantDone(t, d.Install("a=1"))
}
