package blackbox

import (
	"encoding/json"
	"os"
	"testing"

	"sm-agent/test/rig"
)

// alone makes the test parallel, and returns an agent with no broker and no service.
func alone(t *testing.T) (*rig.Agent, *rig.Plugin) {
	t.Helper()
	t.Parallel()
	agent := rig.NewAgent(t)
	return agent, agent.Plugin("pkg", "base=1")
}

// wantExit checks the exit status, and that the output holds each of the parts.
func wantExit(t *testing.T, outcome rig.Outcome, code int, parts ...string) {
	t.Helper()
	if outcome.Code != code {
		t.Errorf("exit status %d, want %d:\n%s", outcome.Code, code, outcome.Output())
	}
	wantText(t, "the output", outcome.Output(), parts...)
}

func TestVersion(t *testing.T) {
	agent, _ := alone(t)
	want(t, "version", agent.Run("version"), rig.Outcome{Stdout: "sm-agent 1.2.3\n"})
	var report struct{ Version string }
	rig.Check(t, json.Unmarshal([]byte(agent.Run("version", "--json").Stdout), &report))
	want(t, "version in JSON", report.Version, "1.2.3")
}

func TestHelp(t *testing.T) {
	agent, _ := alone(t)
	verbs := []string{"run", "version", "list", "install", "remove", "apply", "doctor"}
	wantExit(t, agent.Run("--help"), 0, verbs...)
	for _, verb := range verbs {
		wantExit(t, agent.Run(verb, "--help"), 0, "sm-agent "+verb)
	}
	wantExit(t, agent.Run("install", "--help"), 0, "--type", "--url", "--file")
	wantExit(t, agent.Run("run", "--help"), 0, "state-dir", "/var/lib/sm-agent")
}

func TestWrongUsage(t *testing.T) {
	agent, _ := alone(t)
	for _, args := range [][]string{
		{}, {"instal"}, {"install"}, {"remove"}, {"apply"}, {"list", "extra"}, {"list", "--colour"},
		{"install", "a", "--type"}, {"install", "a", "b", "--file", agent.Config},
		{"install", "a", "--file", agent.Config, "--url", "http://" + rig.FreeAddr(t)},
		{"apply", agent.Dir + "/absent"},
	} {
		if outcome := agent.Run(args...); outcome.Code != 2 || outcome.Stdout != "" || outcome.Stderr == "" {
			t.Errorf("%q: got %+v, want exit status 2 and a message on standard error", args, outcome)
		}
	}
	wantCalls(t, agent)
}

func TestOneShotCommands(t *testing.T) {
	agent, plugin := alone(t)
	link := rig.NewProxy(t, rig.FreeAddr(t))
	agent.Set("broker", "tcp://"+link.Addr)
	wantExit(t, agent.Run("install", "a=1", "b", "--type", "pkg"), 0)
	wantExit(t, agent.Run("remove", "base"), 0)
	wantExit(t, agent.Run("list"), 0, "pkg", "a", "b")
	wantSuccess(t, rig.ParseResponse(t, agent.Run("list", "--json").Stdout), "pkg: a=1, b")

	// A command that is typed twice is meant twice.
	plugin.SetInstalled()
	wantSuccess(t, rig.ParseResponse(t, agent.Run("install", "--json", "a=1", "b", "--type", "pkg").Stdout), "pkg: a=1, b")
	want(t, "records left", agent.Records(), nil)
	want(t, "connections to the broker", link.Attempts(), 0)
}

func TestFailedCommand(t *testing.T) {
	agent, plugin := alone(t)
	plugin.On("install", "echo no such thing >&2; exit 2")
	wantExit(t, agent.Run("install", "a"), 1, "no such thing")
	outcome := agent.Run("install", "a", "b", "--json")
	wantExit(t, outcome, 1)
	want(t, "failures", rig.ParseResponse(t, outcome.Stdout).Failures.String(), "pkg: install a (no such thing), install b (Skipped)")
}

func TestInstallFromAFileOrURL(t *testing.T) {
	agent, plugin := alone(t)
	rig.WriteFile(t, agent.Dir+"/a 100%.bin", "local", 0o644)
	wantExit(t, agent.Run("install", "a", "--file", "a 100%.bin"), 0)
	want(t, "the file given", plugin.File("file"), "local")
	want(t, "the original", rig.ReadFile(t, agent.Dir+"/a 100%.bin"), "local")
	wantExit(t, agent.Run("install", "a", "--url", serve(t, map[string]string{"/a": "remote"})+"/a"), 0)
	want(t, "the file given", plugin.File("file"), "remote")
}

func TestApply(t *testing.T) {
	agent, plugin := alone(t)
	rig.WriteFile(t, agent.Dir+"/update.json", install(5, "a=1"), 0o644)
	r := rig.ParseResponse(t, agent.Run("apply", "update.json", "--json").Stdout)
	wantSuccess(t, r, "pkg: base=1, a=1")
	want(t, "id", string(r.ID), "5")

	const pruning = `"prune":true,"softwareList":[{"type":"pkg","modules":[{"name":"a"}]}]}`
	wantExit(t, agent.RunWithInput(`{"dryRun":true,`+pruning, "apply", "-"), 0, "remove", "base")
	want(t, "installed after a dry run", plugin.Installed(), []string{"base=1", "a=1"})
	wantExit(t, agent.RunWithInput(`{`+pruning, "apply", "-"), 0)
	want(t, "installed", plugin.Installed(), []string{"a=1"})
	wantExit(t, agent.RunWithInput(`{"updateList":5}`, "apply", "-"), 2, "updateList")
}

func TestOneShotCommandLeavesTheServicesResult(t *testing.T) {
	d, plugin := started(t)
	gate := installing(d, plugin, 7, "a=1")
	d.Agent.Kill()
	gate.Open()
	wantExit(t, d.Agent.Run("install", "b=1"), 0)
	d.Start()
	wantFailure(t, d.Final(rig.Update, 7), "interrupted")
}

func TestSettingsPrecedence(t *testing.T) {
	agent, _ := alone(t)
	for _, source := range []string{"file", "variable", "flag"} {
		agent.Plugin(source)
	}
	rig.WriteFile(t, agent.Config, "# a comment\n\n  default-plugin =  file \n", 0o600)
	wantExit(t, agent.Run("install", "a"), 0)
	agent.Set("default-plugin", "variable")
	wantExit(t, agent.Run("install", "b"), 0)
	r := rig.ParseResponse(t, agent.Run("install", "c", "--default-plugin", "flag", "--json").Stdout)
	wantSuccess(t, r, "file: a; flag: c; pkg: base=1; variable: b")
}

func TestWrongSettings(t *testing.T) {
	agent, _ := alone(t)
	for flag, value := range map[string]string{
		"plugin-timeout": "soon", "on-busy": "panic", "broker": "gopher://" + rig.FreeAddr(t), "log-level": "loud", "builtin-plugins": "pacman",
	} {
		wantExit(t, agent.Run("run", "--"+flag, value), 2, flag)
	}
	wantExit(t, agent.Run("run", "--config", agent.Dir+"/absent"), 2, agent.Dir+"/absent")
	rig.WriteFile(t, agent.Config, "# a comment\n\nplugin-timout = 5m\n", 0o600)
	wantExit(t, agent.Run("run"), 2, agent.Config+" line 3", "plugin-timout", "plugin-timeout")
}

func TestDoctor(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Set("state-dir", rig.LastingDir(t))
	wantExit(t, d.Agent.Run("doctor"), 0, d.Broker.Addr, "pkg", d.Agent.StateDir)
	want(t, "valid JSON", json.Valid([]byte(d.Agent.Run("doctor", "--json").Stdout)), true)

	// Beside the service, it must not take over the service's session.
	link := d.Proxy()
	d.Start()
	wantExit(t, d.Agent.Run("doctor", "--broker", d.Broker.URL()), 0)
	wantWorking(t, d)
	want(t, "the service's connections", link.Attempts(), 1)
}

func TestDoctorFindsFaults(t *testing.T) {
	agent, plugin := alone(t)
	agent.Set("state-dir", rig.LastingDir(t))
	nowhere := rig.FreeAddr(t)
	wantExit(t, agent.Run("doctor", "--broker", "tcp://"+nowhere), 1, nowhere)
	wantExit(t, agent.Run("doctor", "--state-dir", agent.Config), 1, agent.Config)

	disk := rig.NewDisk(t, 1<<20)
	wantText(t, "the report", agent.Run("doctor", "--state-dir", disk.Path).Output(), "RAM", "state-dir")

	plugin.On("list", "echo no engine >&2; exit 2")
	wantExit(t, agent.Run("doctor"), 1, "no engine")
	rig.Check(t, os.Chmod(plugin.Path, 0o644))
	wantExit(t, agent.Run("doctor"), 1, "chmod")
}

func TestAnotherSettingsFileIsNotLeftToTheService(t *testing.T) {
	d, _ := started(t)
	other := d.Agent.Dir + "/other.conf"
	rig.WriteFile(t, other, "default-plugin = other\n", 0o600)
	wantExit(t, d.Agent.Run("install", "a", "--config", other), 2, "another default-plugin")
	want(t, "installs", d.Agent.CountCalls("pkg install"), 0)

	// The service's own file may have been edited, for its next start.
	rig.WriteFile(t, d.Agent.Config, "default-plugin = other\n", 0o600)
	wantExit(t, d.Agent.Run("install", "a", "--config", "sm-agent.conf"), 0)
}
