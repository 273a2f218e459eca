package rig

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// Agent is the agent under test, with the folders that it runs in. Its fields
// may be changed between starts.
type Agent struct {
	// Process is the latest start. Its log holds that of earlier starts too.
	*Process
	// Dir holds everything; the next three are inside it.
	Dir, StateDir, PluginDir, Config string
	// Program is the command line before the verb.
	Program []string
	// Env is added to the environment.
	Env []string

	t        T
	settings map[string]string
}

// NewAgent returns an agent that is not yet started, and that cannot touch this
// machine: it has no broker, no built-in plugin, and a stand-in for rebooting.
func NewAgent(t T) *Agent {
	t.Helper()
	dir := Dir(t)
	a := &Agent{
		Dir: dir, StateDir: dir + "/state", PluginDir: dir + "/plugins", Config: dir + "/sm-agent.conf",
		Program: []string{Binary(t)},
		t:       t,
	}
	Check(t, os.Mkdir(a.PluginDir, 0o755))
	WriteFile(t, a.Config, "", 0o600)
	a.SetBootID("first-boot")
	a.OnRestart("exit 0")
	a.settings = map[string]string{
		"config":          a.Config,
		"state-dir":       a.StateDir,
		"plugin-dir":      a.PluginDir,
		"socket":          dir + "/control.sock",
		"broker":          "none",
		"builtin-plugins": "none",
		"package-root":    dir + "/no-root",
		"restart-command": dir + "/reboot now",
		"boot-id-file":    dir + "/boot-id",
	}
	t.Cleanup(func() {
		log := ReadFile(t, a.logFile())
		if strings.Contains(log, raceReport) || strings.Contains(log, "\ngoroutine ") {
			t.Errorf("the agent raced or crashed")
		}
		if t.Failed() {
			t.Logf("the agent's log:\n%s\nthe plugins' calls:\n%s", tail(log, 8000), tail(ReadFile(t, a.callsFile()), 2000))
		}
	})
	return a
}

const raceReport = "WARNING: DATA RACE"

func (a *Agent) logFile() string   { return a.Dir + "/agent.log" }
func (a *Agent) callsFile() string { return a.Dir + "/calls" }

// Set gives a setting, by its variable, to each later start.
func (a *Agent) Set(key, value string) {
	a.settings[key] = value
	if key == "state-dir" {
		a.StateDir = value
	}
}

// SetBootID does to the agent what a reboot does to the kernel's boot id.
func (a *Agent) SetBootID(id string) { WriteFile(a.t, a.Dir+"/boot-id", id+"\n", 0o644) }

// OnRestart sets the shell code of the stand-in for rebooting. Its call is
// recorded as "reboot now".
func (a *Agent) OnRestart(script string) {
	WriteFile(a.t, a.Dir+"/reboot", "#!/bin/sh\necho reboot \"$@\" >>'"+a.callsFile()+"'\n"+script+"\n", 0o755)
}

// Command returns a command line of the agent, with its settings.
func (a *Agent) Command(args ...string) *exec.Cmd {
	cmd := exec.Command(a.Program[0], slices.Concat(a.Program[1:], args)...)
	cmd.Dir = a.Dir
	// Nothing else is inherited: neither a proxy, nor a setting, nor systemd.
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + a.Dir, "TMPDIR=" + a.Dir, "GORACE=atexit_sleep_ms=0"}
	for _, key := range slices.Sorted(maps.Keys(a.settings)) {
		cmd.Env = append(cmd.Env, "SM_AGENT_"+strings.ToUpper(strings.ReplaceAll(key, "-", "_"))+"="+a.settings[key])
	}
	if slices.ContainsFunc(a.Program, func(word string) bool { return strings.HasPrefix(word, "qemu-") }) {
		// With the allocator of glib before 2.76, a child of the emulator can inherit a held lock, and hang before its exec.
		cmd.Env = append(cmd.Env, "G_SLICE=always-malloc")
	}
	cmd.Env = append(cmd.Env, a.Env...)
	return cmd
}

// Start starts the service, and does not wait for it.
func (a *Agent) Start() {
	a.t.Helper()
	a.Process = Spawn(a.t, a.Command("run"), a.logFile())
}

// Run runs a one-shot command to its end.
func (a *Agent) Run(args ...string) Outcome {
	a.t.Helper()
	return a.RunWithInput("", args...)
}

// RunWithInput is Run with text on standard input.
func (a *Agent) RunWithInput(input string, args ...string) Outcome {
	a.t.Helper()
	cmd := a.Command(args...)
	cmd.Stdin = strings.NewReader(input)
	outcome := Finish(a.t, cmd)
	// A crash exits with 2, as wrong usage does.
	if strings.Contains(outcome.Stderr, raceReport) || strings.Contains(outcome.Stderr, "\ngoroutine ") {
		a.t.Errorf("%q raced or crashed:\n%s", args, outcome.Stderr)
	}
	return outcome
}

// Records returns the files of the operations that are unfinished or unsent.
func (a *Agent) Records() []string {
	records, _ := filepath.Glob(a.StateDir + "/operations/*.op") // the pattern is valid
	return records
}

// WaitForgotten waits until every result has been acknowledged and dropped.
func (a *Agent) WaitForgotten() {
	a.t.Helper()
	Until(a.t, "the records to go", func() bool { return len(a.Records()) == 0 })
}
