package blackbox

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"sm-agent/test/rig"
)

func TestKilledDuringInstall(t *testing.T) {
	d, plugin := started(t)
	plugin.On("prepare", `flock --shared "$home/gate-install" true & echo $! >"$home/child"`)
	gate := installing(d, plugin, 7, "a=1")
	d.Agent.Kill()
	d.Start()
	// What the plugin started lives on, and has not kept the next agent from its lock.
	_, err := os.Readlink("/proc/" + strings.TrimSpace(plugin.File("child")) + "/exe")
	rig.Check(t, err)
	r := d.Final(rig.Update, 7)
	wantFailure(t, r, "interrupted")
	want(t, "list", r.List.String(), "pkg: base=1")
	gate.Open()
	wantSuccess(t, d.Update(8, rig.Installs("pkg", "b=1")), "pkg: base=1, b=1")
	want(t, "installs of a", d.Agent.CountCalls("pkg install a"), 1)
}

func TestKilledDuringList(t *testing.T) {
	d, plugin := started(t)
	gate := plugin.Hold("list")
	d.Send(rig.List, `{"id":7}`)
	d.Executing(rig.List, 7)
	gate.WaitReached()
	d.Agent.Kill()
	gate.Open()
	d.Start()
	wantFailure(t, d.Final(rig.List, 7), "interrupted")
	wantWorking(t, d)
}

func TestQueuedUpdateSurvivesAKill(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("on-busy", "queue")
	d.Start()
	gate := installing(d, plugin, 1, "a=1")
	d.Send(rig.Update, install(2, "b=1"))
	rig.Until(t, "the second record", func() bool { return len(d.Agent.Records()) == 2 })
	d.Agent.Kill()
	gate.Open()
	d.Start()
	wantFailure(t, d.Final(rig.Update, 1), "interrupted")
	wantSuccess(t, d.Final(rig.Update, 2), "pkg: base=1, b=1")
}

func TestPluginStopsTheAgent(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ then, status string }{
		"and finishes": {"", "successful"},
		"and hangs":    {"; exec sleep 60", "failed"},
	} {
		t.Run(name, func(t *testing.T) {
			d, plugin := prepared(t)
			if c.status == "failed" {
				d.Agent.Set("stop-timeout", "300ms")
				d.Agent.Set("plugin-timeout", "3s") // the next agent waits for that long
			}
			plugin.On("install", `kill -TERM "$PPID"`+c.then)
			d.Start()
			d.Send(rig.Update, install(7, "a=1"))
			want(t, "exit status", d.Agent.Wait(), 0)
			d.Start()
			r := d.Final(rig.Update, 7)
			want(t, "status", r.Status, c.status)
			want(t, "list", r.List.String(), "pkg: "+strings.Join(plugin.Installed(), ", "))
			d.List()
			want(t, "installs", d.Agent.CountCalls("pkg install"), 1)
		})
	}
}

// traced starts the agent under the tracer, sends update 7, and from then on
// kills the agent at the given step. It returns the steps of the update, once
// the agent is dead or has nothing left to do.
func traced(t *testing.T, d *rig.Device, killAt int) []rig.Step {
	t.Helper()
	var armed atomic.Bool
	count := 0
	trace := d.Agent.StartTraced(func(rig.Step) rig.Verdict {
		if armed.Load() {
			if count++; count == killAt {
				return rig.Kill
			}
		}
		return rig.Proceed
	})
	d.WaitUp()
	d.Next(rig.Capabilities + rig.Sync)
	before := len(trace.Steps())
	armed.Store(true)
	d.Send(rig.Update, install(7, "a=1"))
	rig.Until(t, "the update or the agent to end", func() bool {
		return !d.Agent.Running() || strings.Contains(d.Statuses(rig.Update, 7), "successful") && len(d.Agent.Records()) == 0
	})
	d.Agent.Signal(syscall.SIGTERM)
	d.Agent.Wait()
	return trace.Steps()[before:]
}

func TestStateIsDurableBeforeItIsActedOn(t *testing.T) {
	d, _ := prepared(t)
	steps := traced(t, d, 0)
	operations := d.Agent.StateDir + "/operations"
	commits, forksSinceCommit := 0, 0
	for i, step := range steps {
		switch {
		case step.Call == rig.Fork && commits == 0:
			t.Errorf("a plugin ran before the record was written")
		case step.Call == rig.Fork:
			forksSinceCommit++
		case step.Call == rig.Rename && filepath.Dir(step.To) == operations:
			commits, forksSinceCommit = commits+1, 0
			if i == 0 || steps[i-1] != (rig.Step{Call: rig.Fsync, Path: step.Path}) {
				t.Errorf("%s is renamed without a sync", step.Path)
			}
			if i+1 == len(steps) || steps[i+1] != (rig.Step{Call: rig.Fsync, Path: operations}) {
				t.Errorf("the folder is not synced after the rename to %s", step.To)
			}
		}
	}
	if commits < 2 || forksSinceCommit != 0 || t.Failed() {
		t.Errorf("want a record, the plugin's calls, and then a result; got %v", steps)
	}
}

func TestKillAtEachStep(t *testing.T) {
	d, _ := prepared(t)
	for i, step := range traced(t, d, 0) {
		t.Run(fmt.Sprint(i+1, " ", step.Call, " ", filepath.Base(step.Path)), func(t *testing.T) {
			d, plugin := prepared(t)
			traced(t, d, i+1)
			want(t, "exit status of the killed agent", d.Agent.Wait(), -1)
			d.Start()
			wantOneTrueResult(t, d, plugin)
		})
	}
}

// The agent may be killed again while it recovers from the first time.
func TestKillAtEachStepOfRecovery(t *testing.T) {
	interrupted := func(t *testing.T) (*rig.Device, *rig.Plugin) {
		d, plugin := started(t)
		gate := installing(d, plugin, 7, "a=1")
		d.Agent.Kill()
		gate.Open()
		return d, plugin
	}
	d, _ := interrupted(t)
	trace := d.Agent.StartTraced(nil)
	d.Final(rig.Update, 7)
	d.Agent.WaitForgotten()
	for i, step := range trace.Steps() {
		t.Run(fmt.Sprint(i+1, " ", step.Call, " ", filepath.Base(step.Path)), func(t *testing.T) {
			d, plugin := interrupted(t)
			count := 0
			d.Agent.StartTraced(func(rig.Step) rig.Verdict {
				if count++; count == i+1 {
					return rig.Kill
				}
				return rig.Proceed
			})
			want(t, "exit status of the killed agent", d.Agent.Wait(), -1)
			d.Start()
			wantOneTrueResult(t, d, plugin)
		})
	}
}

// wantOneTrueResult checks update 7, of a=1. Its result may come more than once,
// as QoS 1 allows, but it never changes and is never followed by "executing".
func wantOneTrueResult(t *testing.T, d *rig.Device, plugin *rig.Plugin) {
	t.Helper()
	final := d.Final(rig.Update, 7)
	d.List()
	d.Agent.WaitForgotten()
	responses := d.Responses(rig.Update, 7)
	for _, r := range responses[slices.IndexFunc(responses, func(r rig.Response) bool { return r.Text == final.Text }):] {
		want(t, "a later status", r.Text, final.Text)
	}
	want(t, "list", final.List.String(), "pkg: "+strings.Join(plugin.Installed(), ", "))
	if final.Status == "successful" {
		wantSuccess(t, final, "pkg: base=1, a=1")
	}
	if n := d.Agent.CountCalls("pkg install"); n > 1 {
		t.Errorf("installed %d times", n)
	}
	wantWorking(t, d)
}
