package blackbox

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"sm-agent/internal/debtest"
	"sm-agent/test/rig"
)

// slowInstall makes the install of version 1 wait at a gate, whether or not the agent lives on.
func slowInstall(plugin *rig.Plugin) *rig.Gate {
	plugin.On("install", `[ "$version" != 1 ] || { : >"$home/reached-slow"; flock --shared "$home/gate-slow" true; }`)
	return plugin.Hold("slow")
}

const waitingForOrphan = "a plugin call that an earlier agent left running"

func TestNewAgentWaitsForThePluginCallOfTheOldOne(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		signal   syscall.Signal
		fullDisk bool
	}{
		"SIGTERM":                {signal: syscall.SIGTERM},
		"SIGKILL":                {signal: syscall.SIGKILL},
		"SIGKILL on a full disk": {signal: syscall.SIGKILL, fullDisk: true},
	} {
		t.Run(name, func(t *testing.T) {
			d, plugin := prepared(t)
			d.Agent.Set("stop-timeout", "100ms")
			d.Agent.Set("on-busy", "queue")
			gate, fill, free := slowInstall(plugin), func() {}, func() {}
			if c.fullDisk {
				disk := rig.NewDisk(t, 1<<20)
				d.Agent.Set("state-dir", disk.Path+"/state")
				fill, free = disk.Fill, disk.Free
			}
			start(d)
			prepare := plugin.Hold("prepare")
			d.Send(rig.Update, install(1, "a=1"))
			prepare.WaitReached()
			fill()
			prepare.Open()
			gate.WaitReached()
			d.Agent.Signal(c.signal)
			d.Agent.Wait()
			free()

			// An agent that waits is ready, feeds the watchdog, and stops when it is asked to.
			notify := d.Agent.Notify(time.Second)
			d.Start()
			notify.Wait("READY=1")
			notify.Wait("STATUS=Waiting for a plugin call")
			pings := len(notify.Notices("WATCHDOG=1"))
			rig.Until(t, "two more pings", func() bool { return len(notify.Notices("WATCHDOG=1")) >= pings+2 })
			d.Agent.Stop()

			d.Start()
			d.Send(rig.Update, install(2, "a=2"))
			rig.Until(t, "the second record", func() bool { return len(d.Agent.Records()) == 2 })
			want(t, "installs while the first still runs", d.Agent.CountCalls("pkg install"), 1)
			gate.Open()
			interrupted := d.Final(rig.Update, 1)
			wantFailure(t, interrupted, "interrupted")
			want(t, "the list of the interrupted update", interrupted.List.String(), "pkg: base=1, a=1")
			wantSuccess(t, d.Final(rig.Update, 2), "pkg: base=1, a=2")
			want(t, "what is installed", plugin.Installed(), []string{"base=1", "a=2"})
		})
	}
}

func TestCommandWaitsForThePluginCallOfAKilledCommand(t *testing.T) {
	agent, plugin := alone(t)
	gate := slowInstall(plugin)
	first := rig.Spawn(t, agent.Command("install", "a=1"), agent.Dir+"/first.log")
	gate.WaitReached()
	first.Kill()
	second := rig.Spawn(t, agent.Command("install", "a=2"), agent.Dir+"/second.log")
	second.WaitLog(waitingForOrphan)
	gate.Open()
	want(t, "exit status", second.Wait(), 0)
	want(t, "what is installed", plugin.Installed(), []string{"base=1", "a=2"})
}

func TestOrphanIsStoppedAtItsOwnTimeout(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("plugin-timeout", "3s")
	plugin.On("install", `[ "$version" != 1 ] || { echo $$ >"$home/pid"; exec sleep 60; }`)
	d.Start()
	d.Send(rig.Update, install(1, "a=1"))
	rig.Until(t, "the call's process id to be recorded", func() bool {
		return slices.Contains(strings.Fields(rig.ReadFile(t, d.Agent.StateDir+"/calls")), strings.TrimSpace(plugin.File("pid")))
	})
	d.Agent.Kill()
	d.Agent.Set("plugin-timeout", "1h")
	d.Start()
	wantFailure(t, d.Final(rig.Update, 1), "interrupted")
	wantText(t, "the log", d.Agent.Log(), "has run out of time")
	wantSuccess(t, d.Update(2, rig.Installs("pkg", "a=2")), "pkg: base=1, a=2")
}

func TestDaemonOfAnOrphanIsLeftRunning(t *testing.T) {
	d, plugin := started(t)
	plugin.Hold("daemon")
	plugin.On("install", `[ "$name" != a ] || { flock "$home/gate-daemon" true & echo $! >"$home/daemon"; kill -KILL "$PPID"; }`)
	d.Send(rig.Update, install(1, "a=1"))
	d.Agent.Wait()
	d.Start()
	wantFailure(t, d.Final(rig.Update, 1), "interrupted")
	wantWorking(t, d)
	_, err := os.Readlink("/proc/" + strings.TrimSpace(plugin.File("daemon")) + "/exe")
	rig.Check(t, err)
}

// untilReleased is shell code that marks its start in dir, and prints until a file there releases it.
func untilReleased(dir string) string {
	return fmt.Sprintf(`echo yes >%s/reached; until [ -e %[1]s/released ] || [ ! -d %[1]s ]; do echo waiting; sleep 0.05; done`, dir)
}

// killAndRelease kills the agent during untilReleased, and releases that once the next agent waits for it.
func killAndRelease(t *testing.T, d *rig.Device) {
	rig.Until(t, "the script", func() bool { return rig.ReadFile(t, d.Agent.Dir+"/reached") != "" })
	d.Agent.Kill()
	time.Sleep(500 * time.Millisecond) // the script prints into a broken pipe meanwhile
	d.Start()
	d.Agent.WaitLog(waitingForOrphan)
	rig.WriteFile(t, d.Agent.Dir+"/released", "", 0o644)
}

func TestNewAgentWaitsForApt(t *testing.T) {
	t.Parallel()
	d := rig.NewDevice(t)
	d.Agent.UseApt(debtest.Package{Name: "slow", Version: "1", Scripts: map[string]string{"postinst": untilReleased(d.Agent.Dir)}})
	d.Start()
	d.Send(rig.Update, rig.UpdateRequest(1, rig.Installs("apt", "slow")))
	killAndRelease(t, d)
	r := d.Final(rig.Update, 1)
	wantFailure(t, r, "interrupted")
	want(t, "the list", r.List.String(), "apt: slow=1")
}

func TestArchiveIsRecoveredOnlyAfterItsHookHasEnded(t *testing.T) {
	d := newAppDevice(t)
	rig.WriteFile(t, d.Agent.Dir+"/activate", "#!/bin/sh\n"+
		`[ "$SM_APP_VERSION" != 2 ] || { `+untilReleased(d.Agent.Dir)+`; } >/dev/null; echo "$SM_APP_VERSION" >"$HOME/active"`, 0o755)
	d.Start()
	wantSuccess(t, d.Update(1, d.app("1")), "archive: app=1")
	d.Send(rig.Update, rig.UpdateRequest(2, d.app("2")))
	killAndRelease(t, d.Device)
	want(t, "the list", d.Final(rig.Update, 2).List.String(), "archive: app=1")
	want(t, "the active version", rig.ReadFile(t, d.Agent.Dir+"/active"), "1\n")
}
