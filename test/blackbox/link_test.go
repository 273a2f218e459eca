package blackbox

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"sm-agent/test/rig"
)

func TestBrokerStartsLater(t *testing.T) {
	d, _ := prepared(t)
	d.Broker.Stop()
	d.Agent.Start()
	d.Agent.WaitLog("refused")
	d.Broker.Start()
	d.Connect()
	d.WaitUp()
	wantWorking(t, d)
}

func TestBrokerRestarts(t *testing.T) {
	t.Parallel()
	for name, config := range map[string]string{"remembering": rig.Persistent, "forgetful": "persistence false"} {
		t.Run(name, func(t *testing.T) {
			d, plugin := prepared(t, config)
			link := d.Proxy()
			start(d)
			gate := installing(d, plugin, 1, "a=1")
			link.Cut()
			d.Broker.Stop()
			gate.Open()
			d.Broker.Start()
			d.Connect()
			link.Restore()

			wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a=1")
			d.Next(rig.Capabilities + rig.Sync)
			wantWorking(t, d)
			want(t, "installs of a", d.Agent.CountCalls("pkg install a"), 1)
		})
	}
}

func TestRequestSentWhileTheAgentIsAway(t *testing.T) {
	d, _ := started(t)
	d.Agent.Stop()
	d.Send(rig.Update, install(1, "a=1"))
	d.Start()
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a=1")
}

func TestRetainedRequestRunsOnce(t *testing.T) {
	d, _ := prepared(t)
	d.Retain(rig.Requests+rig.Update, install(1, "a=1"))
	d.Start()
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a=1")
	d.Agent.Stop()
	d.Start()
	d.List()
	want(t, "installs", d.Agent.CountCalls("pkg install"), 1)
}

func TestFinalStatusOutlivesBrokerAndAgent(t *testing.T) {
	d, plugin := started(t, rig.Persistent)
	gate := installing(d, plugin, 7, "a=1")
	d.Broker.Stop()
	gate.Open()
	waitStored(t, d.Agent, "successful")
	d.Agent.Kill()

	// The result is sent as it was stored, whatever has happened since.
	plugin.SetInstalled("changed=1")
	d.Agent.Start()
	d.Broker.Start()
	d.Connect()
	wantSuccess(t, d.Final(rig.Update, 7), "pkg: base=1, a=1")
	d.List()
	d.Agent.WaitForgotten()
	want(t, "successes", strings.Count(d.Statuses(rig.Update, 7), "successful"), 1)
}

// waitStored waits until the one record is a result with the given status.
func waitStored(t *testing.T, agent *rig.Agent, status string) {
	t.Helper()
	rig.Until(t, "the result to be stored", func() bool {
		records := agent.Records()
		return len(records) == 1 && strings.Contains(rig.ReadFile(t, records[0]), `"`+status+`"`)
	})
}

func TestSilentLinkIsNoticedAndLosesNothing(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("broker-keepalive", "2s")
	link := d.Proxy()
	start(d)
	gate := installing(d, plugin, 1, "a=1")
	link.Stall()
	gate.Open()
	waitStored(t, d.Agent, "successful")
	rig.Until(t, "the agent to try a new connection", func() bool { return link.Attempts() > 1 })
	want(t, "records with no acknowledgement", len(d.Agent.Records()), 1)
	link.Restore()
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a=1")
	d.Agent.WaitForgotten()
}

func TestReconnectionBacksOff(t *testing.T) {
	d, _ := prepared(t)
	link := d.Proxy()
	link.Cut()
	d.Agent.Start()
	rig.Until(t, "a second attempt", func() bool { return link.Attempts() >= 2 })
	time.Sleep(2 * time.Second)
	if n := link.Attempts(); n > 12 {
		t.Errorf("%d attempts to connect in about 2 s", n)
	}
	link.Restore()
	d.WaitUp()
}

func TestLinkStaysUpThroughALongInstall(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("broker-keepalive", "2s")
	link := d.Proxy()
	start(d)
	gate := installing(d, plugin, 1, "a=1")
	for id := range 10 {
		d.Send(rig.List, fmt.Sprintf(`{"id":%d}`, id))
	}
	rig.Until(t, "three keepalives", func() bool { return strings.Count(d.Broker.Log(), "Received PINGREQ") >= 3 })
	d.Publish("tedge/health-check", "")
	d.WaitUp()
	gate.Open()
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a=1")
	for id := range 10 {
		wantSuccess(t, d.Final(rig.List, id), "pkg: base=1, a=1")
	}
	want(t, "connections", link.Attempts(), 1)
}

// The first limit makes mosquitto hang up. The second makes it acknowledge the
// message and drop it.
func TestResponseTooLargeForTheBroker(t *testing.T) {
	t.Parallel()
	for _, limit := range []string{"max_packet_size", "message_size_limit"} {
		t.Run(limit, func(t *testing.T) {
			d, plugin := started(t, limit+" 1000")
			plugin.SetInstalled(rig.Numbered(170)...)
			wantFailure(t, d.List(), "bytes")
			d.Agent.WaitForgotten()
			plugin.SetInstalled()
			wantWorking(t, d)
		})
	}
}

func TestProxyVariablesDoNotReachTheBrokerLink(t *testing.T) {
	d, _ := prepared(t)
	nowhere := "socks5://" + rig.FreeAddr(t)
	d.Agent.Env = []string{"ALL_PROXY=" + nowhere, "all_proxy=" + nowhere}
	d.Start()
	wantWorking(t, d)
}

func TestSessionIsPersistentMQTT311(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Set("broker-client-id", "device-17")
	d.Agent.Set("broker-keepalive", "45s")
	d.Start()
	wantText(t, "the broker's log", d.Broker.Log(), "as device-17 (p2, c0, k45")
}
