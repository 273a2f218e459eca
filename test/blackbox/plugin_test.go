package blackbox

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"sm-agent/test/rig"
)

func TestListFormats(t *testing.T) {
	d, plugin := started(t)
	for output, list := range map[string]string{
		"a\t1\nb\t2 beta\nc\nd\t\n": "pkg: a=1, b=2 beta, c, d",
		"\na\t1\r\n\r\nb\t2":        "pkg: a=1, b=2",
		"\"a b\"\t\"1\"\"x\"\n":     `pkg: a b=1"x`,
		`{"name":"a","version":"1 2"}` + "\n" + `{"name":"b\u00e9","more":[1]}` + "\n": "pkg: a=1 2, bé",
		"a\\\x1b\t1\xff\n": "pkg: a\\\x1b=1\ufffd",
	} {
		rig.WriteFile(t, plugin.Home+"/installed", output, 0o644)
		wantSuccess(t, d.List(), list)
	}
}

func TestListWithoutAnEnd(t *testing.T) {
	d, plugin := started(t)
	for _, endless := range []string{"exec yes", "exec cat /dev/zero"} {
		plugin.On("list", endless)
		wantFailure(t, d.List(), "pkg", "limit")
	}
	plugin.On("list", "")
	wantWorking(t, d)
}

func TestUpdateList(t *testing.T) {
	d, plugin := started(t)
	plugin.On("update-list", `exec cat >"$home/input"`)
	server := serve(t, map[string]string{"/probe": "x"})
	group := rig.Modules("pkg", "install jq=1.6-2", "install probe", "remove nano")
	group.Modules[1].URL = server + "/probe"
	wantSuccess(t, d.Update(1, group), "pkg: base=1")
	wantCalls(t, d.Agent, "pkg prepare", "pkg update-list", "pkg finalize")

	input := regexp.MustCompile(`/[^\t\n]+`).ReplaceAllString(plugin.File("input"), "FILE")
	want(t, "input", input, "install\tjq\t1.6-2\t\ninstall\tprobe\t\tFILE\nremove\tnano\t\t\n")
}

func TestFailedUpdateListHasNoFallback(t *testing.T) {
	d, plugin := started(t)
	plugin.On("update-list", "echo conflict >&2; exit 2")
	r := d.Update(1, rig.Installs("pkg", "a", "b"))
	wantFailure(t, r)
	wantText(t, "failures", r.Failures.String(), "install a (conflict)", "install b (")
	wantCalls(t, d.Agent, "pkg prepare", "pkg update-list", "pkg finalize")
}

func TestPluginMayLeaveItsInputUnread(t *testing.T) {
	d, plugin := started(t)
	plugin.On("update-list", "exit 0")
	wantSuccess(t, d.Update(1, rig.Installs("pkg", rig.Numbered(9000)...)), "pkg: base=1")
}

func TestMisbehavingPlugin(t *testing.T) {
	d, plugin := started(t)
	for id, c := range []struct{ script, reason string }{
		{`printf '\033[31m"red"\\ \000\007\177\377\n' >&2; exit 2`, "red"},
		{`echo only on stdout; exit 2`, "only on stdout"},
		{`exit 3`, "3"},
		{`kill -KILL $$`, "killed"},
		{`kill -TERM 0`, "terminated"},
		{`read -r answer || { echo no input >&2; exit 2; }`, "no input"},
		{`head -c 5000000 /dev/zero | tr '\0' x >&2; echo the last line >&2; exit 2`, "the last line"},
	} {
		plugin.On("install", c.script)
		r := d.Update(id, rig.Installs("pkg", "a"))
		wantFailure(t, r)
		wantText(t, "failures after "+c.script, r.Failures.String(), c.reason)
		if len(r.Text) > 16<<10 {
			t.Errorf("%s: the response has %d bytes", c.script, len(r.Text))
		}
	}
	plugin.On("install", "echo progress >&2")
	wantWorking(t, d)
}

func TestPluginLeavesADaemonOnItsOutput(t *testing.T) {
	d, plugin := started(t)
	plugin.Hold("daemon")
	plugin.On("install", `flock "$home/gate-daemon" true &`)
	wantWorking(t, d)
}

func TestPluginTimeout(t *testing.T) {
	t.Parallel()
	for name, prelude := range map[string]string{"polite": "", "ignores SIGTERM": "trap '' TERM; "} {
		t.Run(name, func(t *testing.T) {
			d, plugin := prepared(t)
			d.Agent.Set("plugin-timeout", "3s")
			plugin.On("install", `[ "$name" != slow ] || { `+prelude+`sleep 60 & echo $! >"$home/child"; wait; }`)
			d.Start()
			r := d.Update(1, rig.Installs("pkg", "slow", "next"))
			wantFailure(t, r)
			wantText(t, "failures", r.Failures.String(), "3s", "install next (Skipped)")
			rig.Until(t, "the plugin's child to end", func() bool {
				// A zombie has no program either.
				_, err := os.Readlink("/proc/" + strings.TrimSpace(plugin.File("child")) + "/exe")
				return err != nil
			})
			wantWorking(t, d)
		})
	}
}

func TestChildOfATimedOutPluginMayCleanUp(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("plugin-timeout", "3s")
	plugin.On("install", `(trap 'sleep 1; echo yes >"$home/cleaned"; exit' TERM; sleep 60 & wait) & wait`)
	d.Start()
	wantFailure(t, d.Update(1, rig.Installs("pkg", "a")))
	want(t, "the clean-up was done before the result", plugin.File("cleaned"), "yes\n")
}

func TestPluginVanishes(t *testing.T) {
	d, plugin := started(t)
	plugin.On("prepare", `rm "$0"`)
	wantFailure(t, d.Update(1, rig.Installs("pkg", "a")))
	d.Agent.Plugin("pkg").On("prepare", "")
	wantWorking(t, d)
}

func TestNoShellIsInvolved(t *testing.T) {
	d, plugin := started(t)
	plugin.On("install", `printf '<%s>' "$@" >"$home/args"; exit 0`)
	name, version := "a b;$(echo c)`echo d`*", `registry/x:1 "q" 'r'`
	r := d.Update(1, rig.Group{Type: "pkg", Modules: []rig.Module{{Name: name, Version: version, Action: "install"}}})
	wantSuccess(t, r, "pkg: base=1")
	want(t, "arguments", plugin.File("args"), fmt.Sprintf("<install><%s><--module-version><%s>", name, version))
}

func TestPluginDoesNotInheritWhatIsTheAgents(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Notify(time.Minute)
	d.Agent.Env = append(d.Agent.Env, "SITE=north")
	plugin.On("install", `env >"$home/env"; ls -l /proc/$$/fd/ >"$home/files"`)
	d.Start()
	wantWorking(t, d)
	wantText(t, "the environment", plugin.File("env"), "SITE=north")
	for _, name := range []string{"NOTIFY_SOCKET", "WATCHDOG_", "SM_AGENT_"} {
		wantNoText(t, "the environment", plugin.File("env"), name)
	}
	wantText(t, "the open files", plugin.File("files"), plugin.Path)
	wantNoText(t, "the open files", plugin.File("files"), d.Agent.StateDir)
	wantNoText(t, "the open files", plugin.File("files"), "socket:")
}
