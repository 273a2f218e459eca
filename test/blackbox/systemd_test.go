package blackbox

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"sm-agent/test/rig"
)

func TestReadyWithoutABroker(t *testing.T) {
	d, _ := prepared(t)
	d.Proxy().Stall()
	notify := d.Agent.Notify(0)
	d.Agent.Start()
	notify.Wait("READY=1")
	notify.Wait("STATUS=")
	d.Agent.Stop()
	notify.Wait("STOPPING=1")
	want(t, "pings with no watchdog", len(notify.Notices("WATCHDOG")), 0)
}

func TestReadyWhileAPluginHangsInDiscovery(t *testing.T) {
	d, plugin := prepared(t)
	gate := plugin.Hold("list")
	notify := d.Agent.Notify(0)
	d.Agent.Start()
	gate.WaitReached()
	notify.Wait("READY=1")
	d.Agent.Stop()
}

func TestStatusNamesTheOperation(t *testing.T) {
	d, plugin := prepared(t)
	notify := d.Agent.Notify(0)
	d.Start()
	installing(d, plugin, 4711, "a")
	rig.Until(t, "a status that names the update", func() bool {
		statuses := notify.Notices("STATUS=")
		return len(statuses) > 0 && strings.Contains(statuses[len(statuses)-1].Text, "4711")
	})
}

func TestWatchdogIsFedThroughLongWork(t *testing.T) {
	const watchdog = 5 * time.Second // a ping waits behind a sync, which a busy disk makes slow
	d, plugin := prepared(t)
	notify := d.Agent.Notify(watchdog)
	waitPings := func() {
		since := time.Now()
		rig.Until(t, "pings for longer than the watchdog's time", func() bool {
			pings := notify.Notices("WATCHDOG=1")
			return len(pings) > 0 && pings[len(pings)-1].At.Sub(since) > watchdog
		})
	}
	download, sendFile := context.WithCancel(t.Context())
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { <-download.Done() }))
	t.Cleanup(server.Close)
	gate := plugin.Hold("install")
	d.Start()
	d.Send(rig.Update, rig.UpdateRequest(1, fromURL("pkg", "a", server.URL)))
	d.Executing(rig.Update, 1)
	waitPings()
	sendFile()
	gate.WaitReached()
	d.Broker.Stop()
	waitPings()

	pings := notify.Notices("WATCHDOG=1")
	for i := 1; i < len(pings); i++ {
		if gap := pings[i].At.Sub(pings[i-1].At); gap >= watchdog {
			t.Errorf("%v between two pings", gap)
		}
	}
}

func TestHungEngineStopsTheWatchdogPings(t *testing.T) {
	const watchdog = time.Second
	d, _ := prepared(t)
	d.Agent.Set("stop-timeout", "300ms")
	notify := d.Agent.Notify(watchdog)
	var dying, hung atomic.Bool
	d.Agent.StartTraced(func(step rig.Step) rig.Verdict {
		if step.Call == rig.Fsync && dying.Load() {
			hung.Store(true)
			return rig.Stall
		}
		return rig.Proceed
	})
	d.WaitUp()
	notify.Wait("WATCHDOG=1")
	dying.Store(true)
	d.Send(rig.Update, install(1, "a"))
	rig.Until(t, "the disk to hang", hung.Load)
	rig.Until(t, "the pings to stop", func() bool {
		pings := notify.Notices("WATCHDOG=1")
		return time.Since(pings[len(pings)-1].At) > 3*watchdog
	})
	want(t, "still running", d.Agent.Running(), true)
	want(t, "statuses with no record", d.Statuses(rig.Update, 1), "")

	// Even so, SIGTERM ends it. The request was not acknowledged, so it comes again.
	d.Agent.Signal(syscall.SIGTERM)
	d.Agent.Wait()
	d.Start()
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a")
}

func TestStopIsBoundedWhenAllElseHangs(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("stop-timeout", "300ms")
	d.Agent.Set("plugin-timeout", "5s") // the next agent waits for that long
	link := d.Proxy()
	plugin.On("install", `trap '' TERM; echo yes >"$home/deaf"; exec sleep 60`)
	d.Start()
	d.Send(rig.Update, install(1, "a"))
	rig.Until(t, "the install", func() bool { return plugin.File("deaf") != "" })
	link.Stall()
	d.Agent.Stop()

	link.Restore()
	d.Start()
	wantFailure(t, d.Final(rig.Update, 1))
}

func TestJournalLinesCarryAPriority(t *testing.T) {
	d, plugin := prepared(t)
	log := d.Agent.Dir + "/agent.log"
	rig.WriteFile(t, log, "", 0o644)
	info, err := os.Stat(log)
	rig.Check(t, err)
	stat := info.Sys().(*syscall.Stat_t)
	d.Agent.Env = []string{fmt.Sprintf("JOURNAL_STREAM=%d:%d", stat.Dev, stat.Ino)}
	plugin.On("install", `printf 'one\ntwo\033[0m\n' >&2; exit 2`)
	d.Start()
	wantFailure(t, d.Update(4711, rig.Installs("pkg", "a")))
	d.Agent.Stop()

	wantText(t, "the log", d.Agent.Log(), "4711")
	line := regexp.MustCompile(`^<[3-7]>\PC+\n$`)
	for text := range strings.Lines(d.Agent.Log()) {
		if !line.MatchString(text) {
			t.Errorf("log line %q", text)
		}
	}
}
