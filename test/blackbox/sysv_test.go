package blackbox

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"sm-agent/test/rig"
)

// initScript is a copy of the init script that runs under BusyBox, and keeps to the agent's folder.
type initScript struct {
	t     *testing.T
	agent *rig.Agent
}

func newInitScript(t *testing.T, agent *rig.Agent, stopTimeout int) initScript {
	busybox, err := exec.LookPath("busybox")
	rig.Check(t, err)
	// The script's commands are BusyBox's, as on a device, and its log is a file.
	applets := rig.Dir(t)
	for _, name := range []string{"cat", "grep", "readlink", "rm", "setsid", "sleep", "tr"} {
		rig.Check(t, os.Symlink(busybox, applets+"/"+name))
	}
	rig.WriteFile(t, agent.Dir+"/default", fmt.Sprintf(`DAEMON=%s RUN_DIR=%s STOP_TIMEOUT=%d PATH=%s:$PATH
logger() { cat >>"$RUN_DIR/agent.log"; }
`, agent.Install(rig.Binary(t)), agent.Dir, stopTimeout, applets), 0o644)
	text := rig.ReadFile(t, rig.Source(t)+"/packaging/sysv/sm-agent.sh")
	text = strings.NewReplacer("#!/bin/sh", "#!"+busybox+" sh", "/etc/default/sm-agent", agent.Dir+"/default").Replace(text)
	rig.WriteFile(t, agent.Dir+"/S90sm-agent", text, 0o755)
	s := initScript{t, agent}
	t.Cleanup(func() { wantExit(t, s.run("stop"), 0) })
	return s
}

func (s initScript) command(verb string) *exec.Cmd {
	cmd := exec.Command("busybox", "sh", "S90sm-agent", verb)
	cmd.Dir, cmd.Env = s.agent.Dir, s.agent.Command().Env
	return cmd
}

func (s initScript) run(verb string) rig.Outcome { return rig.Finish(s.t, s.command(verb)) }

func (s initScript) pid(name string) int {
	pid, _ := strconv.Atoi(strings.TrimSpace(rig.ReadFile(s.t, s.agent.Dir+"/"+name+".pid")))
	return pid
}

// waitNew waits until an agent other than old answers, and returns its process id.
func (s initScript) waitNew(old int) (pid int) {
	rig.Until(s.t, "a new agent", func() bool {
		pid = s.pid("sm-agent")
		return pid != 0 && pid != old
	})
	s.agent.WaitSocket()
	return pid
}

func (s initScript) start() int {
	wantExit(s.t, s.run("start"), 0)
	return s.waitNew(0)
}

func (s initScript) kill(pid int, signal syscall.Signal) {
	if pid <= 0 {
		s.t.Fatal("no process id was recorded")
	}
	rig.Check(s.t, syscall.Kill(pid, signal))
}

// running is false for a zombie too.
func (s initScript) running(pid int) bool {
	args, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
	return len(args) > 0
}

func (s initScript) waitLog(text string) {
	rig.Until(s.t, text+" in the log", func() bool { return strings.Contains(rig.ReadFile(s.t, s.agent.Dir+"/agent.log"), text) })
}

func TestInitScriptStartsRespawnsAndStops(t *testing.T) {
	d, _ := prepared(t)
	s := newInitScript(t, d.Agent, 30)
	wantExit(t, s.run("status"), 3, "stopped")
	wantExit(t, s.run("reload"), 1)
	wantExit(t, s.run("begin"), 2, "usage")

	first := s.start()
	wantExit(t, s.run("status"), 0, "running")
	want(t, "the agent after a second start", s.start(), first)

	s.kill(first, syscall.SIGKILL)
	second := s.waitNew(first)
	wantExit(t, d.Agent.Run("install", "a"), 0)

	wantExit(t, s.run("restart"), 0)
	third := s.waitNew(second)
	want(t, "running after a restart", s.running(second), false)

	wantExit(t, s.run("stop"), 0)
	want(t, "running after a stop", s.running(third), false)
	wantExit(t, s.run("status"), 3, "stopped")
}

func TestInitScriptReloads(t *testing.T) {
	d, _ := prepared(t)
	s := newInitScript(t, d.Agent, 30)
	s.start()
	wantExit(t, d.Agent.Run("list"), 0)
	rig.WriteFile(t, d.Agent.Config, "device-id = reloaded\n", 0o600)
	wantExit(t, s.run("reload"), 0)
	s.waitLog("reloading")
	rig.Until(t, "the service to have the new setting", func() bool {
		_, body := d.Agent.Curl("GET", "settings", "")
		return strings.Contains(body, "reloaded")
	})
}

func TestInitScriptLetsAnInstallFinish(t *testing.T) {
	d, plugin := prepared(t)
	s := newInitScript(t, d.Agent, 30)
	pid := s.start()
	d.Next(rig.Capabilities + rig.Sync)
	gate := installing(d, plugin, 1, "a")
	stop := rig.Spawn(t, s.command("stop"), d.Agent.Dir+"/stop.log")
	s.waitLog("stopping")
	want(t, "the script waits", stop.Running(), true)
	gate.Open()
	want(t, "its exit status", stop.Wait(), 0)
	want(t, "running", s.running(pid), false)
	s.start()
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a")
}

func TestInitScriptRestartsAFrozenAgent(t *testing.T) {
	d, _ := prepared(t)
	s := newInitScript(t, d.Agent, 1)
	frozen := s.start()
	s.kill(frozen, syscall.SIGSTOP)
	wantExit(t, s.run("restart"), 0)
	s.waitNew(frozen)
	want(t, "running", s.running(frozen), false)
}

func TestInitScriptKeepsTrackOfAnAgentWithoutItsLoop(t *testing.T) {
	d, _ := prepared(t)
	s := newInitScript(t, d.Agent, 30)
	killLoop := func() {
		loop := s.pid("sm-agent-loop")
		s.kill(loop, syscall.SIGKILL)
		rig.Until(t, "the loop to end", func() bool { return !s.running(loop) })
	}
	first := s.start()
	killLoop()
	wantExit(t, s.run("status"), 0, "running")
	want(t, "the agent after a start", s.start(), first)
	s.kill(first, syscall.SIGKILL)
	second := s.waitNew(first)

	killLoop()
	wantExit(t, s.run("stop"), 0)
	want(t, "running after a stop", s.running(second), false)
}

// Where /var/run outlives a boot, an old process id may be that of the script itself.
func TestInitScriptIsNotMisledByOldPidFiles(t *testing.T) {
	d, _ := prepared(t)
	s := newInitScript(t, d.Agent, 30)
	cmd := exec.Command("sh", "-c", `echo $$ | tee sm-agent.pid >sm-agent-loop.pid; exec ./S90sm-agent start`)
	cmd.Dir, cmd.Env = d.Agent.Dir, d.Agent.Command().Env
	wantExit(t, rig.Finish(t, cmd), 0)
	s.waitNew(cmd.Process.Pid)
}

// A package's scripts do this when the agent removes its package and installs it again.
func TestInitScriptStartsWhileItIsStopping(t *testing.T) {
	d, plugin := prepared(t)
	s := newInitScript(t, d.Agent, 120)
	old := s.start()
	d.Next(rig.Capabilities + rig.Sync)
	gate := installing(d, plugin, 1, "a")
	stop := rig.Spawn(t, s.command("stop"), d.Agent.Dir+"/stop.log")
	s.waitLog("stopping")
	wantExit(t, s.run("start"), 0)
	gate.Open()
	want(t, "the exit status of the stop", stop.Wait(), 0)
	s.waitNew(old)
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a")
}
