package blackbox

import (
	"fmt"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

func TestTeQueuesAndIgnoresASecondInit(t *testing.T) {
	d := teStarted(t)
	gate := d.installing()
	d.Request(teUpdate, teInstall)
	d.Request(rig.TeUpdate+"/2", teInstall)
	d.State(rig.TeUpdate+"/2", "scheduled")
	gate.Open()
	d.wantInstalls(t, 2)
	want(t, "states", d.History(teUpdate), "init scheduled executing init successful")
	want(t, "states", d.History(rig.TeUpdate+"/2"), teWhole)
	wantSuccess(t, d.Ask(teUpdate, teInstall), "")
	d.wantInstalls(t, 2)
}

func TestTeCommandFromBeforeTheStartRunsOnce(t *testing.T) {
	d := tePrepared(t)
	d.Request(teUpdate, teInstall)
	d.start()
	d.stop()
	d.Request(rig.TeUpdate+"/2", teInstall) // it comes from the session, and then as retained
	d.start()
	d.wantInstalls(t, 2)
	want(t, "states", d.History(teUpdate), teWhole)
	want(t, "states", d.History(rig.TeUpdate+"/2"), teWhole)
}

func TestTeKilledDuringAnUpdate(t *testing.T) {
	d := teStarted(t)
	gate := d.installing()
	d.Request(rig.TeUpdate+"/2", rig.TeUpdateRequest(rig.Modules("pkg", "remove base")))
	d.State(rig.TeUpdate+"/2", "scheduled")
	d.agent.Kill()
	gate.Open()
	d.start()
	r := d.Outcome(teUpdate)
	wantFailure(t, r, "interrupted")
	wantText(t, "the state", r.Text, `"updateList"`)
	d.wantInstalls(t, 1)
	want(t, "states", d.History(teUpdate), "init scheduled executing executing failed")
	want(t, "states of the queued one", d.History(rig.TeUpdate+"/2"), teWhole)
}

func TestTeKilledBeforeItsResultIsAcknowledged(t *testing.T) {
	d := tePrepared(t)
	proxy := d.device.Proxy()
	d.start()
	gate := d.installing()
	d.waitHandled()
	proxy.Cut()
	gate.Open()
	d.agent.WaitLog("from te: successful")
	d.agent.Kill()
	d.Retain(d.Topic(teUpdate), `{"status":"successful"}`) // as if only the acknowledgement had been lost
	proxy.Restore()
	d.start()
	d.wantInstalls(t, 1)
	want(t, "states", d.History(teUpdate), teWhole+" successful")
}

func TestTeLostLink(t *testing.T) {
	d := tePrepared(t)
	proxy := d.device.Proxy()
	d.start()
	gate := d.installing()
	d.waitHandled() // or the acknowledgement of "executing" may be what is lost
	proxy.Stall()
	gate.Open()
	d.agent.WaitLog("successful")
	proxy.Restore()
	d.wantInstalls(t, 1)
	want(t, "states", d.History(teUpdate), teWhole)
}

func TestTeBrokerThatForgot(t *testing.T) {
	d := teStarted(t)
	restart := func() {
		d.agent.Stop()
		d.device.Broker.Kill()
		d.device.Broker.Start()
		d.Connect()
		d.Request(teUpdate, teInstall)
		d.start()
		wantSuccess(t, d.Outcome(teUpdate), "")
	}
	d.Ask(teUpdate, teInstall)
	restart() // the requester has not cleared it, so it is the same command
	d.wantInstalls(t, 1)
	d.Clear(teUpdate)
	d.waitHandled()
	restart()
	d.wantInstalls(t, 2)
}

func TestTeBrokerGoesBack(t *testing.T) {
	for _, state := range []string{"init", "executing"} {
		for _, cleared := range []bool{false, true} {
			t.Run(fmt.Sprint(state, " cleared=", cleared), func(t *testing.T) {
				d := teStarted(t, rig.Persistent)
				var gate *rig.Gate
				if state == "init" {
					d.stop()
					d.Request(teUpdate, teInstall)
				} else {
					gate = d.installing()
				}
				restore := d.device.Broker.Snapshot()
				if d.Connect(); gate != nil {
					gate.Open()
				} else {
					d.start()
				}
				if d.Outcome(teUpdate); cleared {
					d.Clear(teUpdate)
				}
				d.stop()
				restore()
				d.Connect()
				d.start()
				d.wantInstalls(t, 1)
				if cleared && state == "executing" {
					rig.Until(t, "the old state to go", func() bool { return d.Retained(d.Topic(teUpdate)) == "" })
				} else {
					wantSuccess(t, rig.ParseResponse(t, d.Retained(d.Topic(teUpdate))), "")
				}
			})
		}
	}
}

func TestTeClearedCommandStaysCleared(t *testing.T) {
	for _, when := range []string{"while running", "before a kill", "after a kill", "with the link down"} {
		t.Run(when, func(t *testing.T) {
			d := tePrepared(t)
			proxy := d.device.Proxy()
			d.start()
			gate := d.installing()
			switch when {
			case "while running", "before a kill":
				d.Clear(teUpdate)
				if d.waitHandled(); when == "before a kill" {
					d.agent.Kill()
				}
			case "after a kill":
				d.agent.Kill()
				d.Clear(teUpdate)
			default:
				proxy.Cut()
				d.Clear(teUpdate)
				gate.Open()
				d.agent.WaitLog("successful")
				proxy.Restore()
			}
			if gate.Open(); !d.agent.Running() {
				d.start()
			}
			d.wantInstalls(t, 1)
			d.agent.WaitForgotten()
			want(t, "states", d.History(teUpdate), "init scheduled executing cleared")
		})
	}
}

func TestTeStateThatCrossedTheClearingIsWiped(t *testing.T) {
	d := teStarted(t)
	r := d.Ask(teUpdate, teInstall)
	d.Clear(teUpdate)
	d.Request(teUpdate, r.Text) // as if the agent's had been on its way
	rig.Until(t, "the state to go", func() bool { return d.History(teUpdate) == teWhole+" cleared successful cleared" })
	d.Outcome(teUpdate)
	wantSuccess(t, d.Ask(teUpdate, teInstall), "")
	d.wantInstalls(t, 2)
}

func TestTeClearingWithdrawsACommandThatWaits(t *testing.T) {
	d := tePrepared(t)
	d.agent.Set("mode", "manual")
	d.start()
	d.Request(teUpdate, teInstall)
	d.State(teUpdate, "scheduled")
	d.Clear(teUpdate)
	d.wantInstalls(t, 0)
	d.agent.WaitForgotten()
	rig.Until(t, "the topic to be empty", func() bool { return d.Retained(d.Topic(teUpdate)) == "" })
}

func TestTeTopicUsedAgain(t *testing.T) {
	d := teStarted(t)
	for range 3 {
		wantSuccess(t, d.Ask(teUpdate, teInstall), "")
		d.Clear(teUpdate)
	}
	d.wantInstalls(t, 3)
	for range 20 {
		wantSuccess(t, d.Ask("software_list/1", rig.TeInit), "pkg: base=1, a=1")
		d.Clear("software_list/1")
	}
	d.Ask(teUpdate, teInstall)
	d.stop()
	d.Clear(teUpdate)
	d.Request(teUpdate, teInstall)
	d.start()
	d.wantInstalls(t, 5)
	want(t, "states", d.History(teUpdate), strings.Repeat(teWhole+" cleared ", 4)+teWhole)
}

func TestTeWaitingCommandOutlastsManyOthers(t *testing.T) {
	d := teStarted(t)
	d.Ask(teUpdate, teInstall)
	d.Clear(teUpdate)
	want(t, "exit status of hold", d.agent.Run("hold", "test").Code, 0)
	d.Request(teUpdate, teInstall)
	for i := range 140 { // each is invalid, and so ends at once
		d.Request(fmt.Sprint(rig.TeUpdate, "/", i), rig.TeInit)
	}
	d.Settle()
	d.agent.Kill()
	d.start()
	want(t, "exit status of release", d.agent.Run("release", "test").Code, 0)
	wantSuccess(t, d.Outcome(teUpdate), "")
	d.wantInstalls(t, 2)
}

func TestTeCommandsLeftByAnotherAgent(t *testing.T) {
	d := tePrepared(t)
	d.Request(teUpdate, strings.Replace(teInstall, "init", "executing", 1))
	d.Request("restart/1", `{"status":"scheduled"}`)
	d.Request("restart/2", `{"status":"successful"}`)
	d.Request("software_list/1", `{"status":"executing"}`)
	d.start()
	wantFailure(t, d.Outcome(teUpdate), "no record")
	wantFailure(t, d.Outcome("restart/1"), "no record")
	wantSuccess(t, d.Outcome("software_list/1"), "pkg: base=1")
	want(t, "states", d.History("restart/1"), "scheduled executing failed")
	want(t, "states", d.History("restart/2"), "successful")
	wantCalls(t, d.agent)
}
