package blackbox

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"sm-agent/test/rig"
)

// tracedSelfUpdate runs update 7, of the agent and then b, and kills the agent
// at the given step. It returns how many steps there were.
func tracedSelfUpdate(u *updatable, group rig.Group, killAt int64) int64 {
	var armed atomic.Bool
	var steps atomic.Int64
	u.Agent.StartTraced(func(step rig.Step) rig.Verdict {
		// What happens to downloads, logs and plugins is the same in any update.
		mine := strings.Contains(step.Path, "/slots") || strings.Contains(step.Path, "/notes") || strings.Contains(step.Path, "/operations")
		if armed.Load() && (mine || step.Call == rig.Exec) && steps.Add(1) == killAt {
			return rig.Kill
		}
		return rig.Proceed
	})
	u.WaitUp()
	armed.Store(true)
	u.Send(rig.Update, rig.UpdateRequest(7, group, rig.Installs("pkg", "b=1")))
	rig.Until(u.t, "the update or the agent to end", func() bool {
		return !u.Agent.Running() || len(u.Responses(rig.Update, 7)) > 1 && len(u.Agent.Records()) == 0
	})
	return steps.Load()
}

func TestKillAtEachStepOfASelfUpdate(t *testing.T) {
	t.Parallel()
	for version, build := range map[string]func(rig.T, string) string{"2.0.0": rig.Later, "2.0.0+crash-at-start": rig.Variant} {
		t.Run(version, func(t *testing.T) {
			u := newUpdatable(t)
			binary := build(t, version)
			steps := tracedSelfUpdate(u, u.release(binary, version), 0)
			want(t, "there are steps to kill at", steps > 20, true)
			for step := range steps {
				t.Run(fmt.Sprint(step+1), func(t *testing.T) {
					u := newUpdatable(t)
					tracedSelfUpdate(u, u.release(binary, version), step+1)
					u.Agent.Kill()
					u.Agent.Start()
					wantTrueSelfUpdate(u, version)
				})
			}
		})
	}
}

func wantTrueSelfUpdate(u *updatable, version string) {
	t := u.t
	final := u.Final(rig.Update, 7)
	running := rig.Version
	if strings.Contains(final.List.String(), "sm-agent="+version) {
		running = version
	}
	if final.Status == "successful" {
		wantSuccess(t, final, "pkg: base=1, b=1; sm-agent: sm-agent="+version)
	}
	want(t, "a binary that crashes was kept", strings.Contains(running, "crash"), false)
	u.wantRunning(running)
	responses := u.Responses(rig.Update, 7)
	for _, r := range responses[slices.IndexFunc(responses, func(r rig.Response) bool { return r.Text == final.Text }):] {
		want(t, "a later status", r.Text, final.Text)
	}
	want(t, "b was installed at most once", u.Agent.CountCalls("pkg install") <= 1, true)
	wantWorking(t, u.Device)
}

func TestKillAfterTheSwitchLeavesASelfUpdateSuccessful(t *testing.T) {
	u := newUpdatable(t)
	u.plugin.On("list", `if grep -q 'self-update committed' "$home/../agent.log" && mkdir "$home/once"; then kill -KILL "$PPID"; fi`)
	group := u.later("2.0.0")
	u.Start()
	u.Send(rig.Update, rig.UpdateRequest(7, group))
	u.Agent.Wait()
	u.Agent.Start()
	wantSuccess(t, u.Final(rig.Update, 7), "pkg: base=1; sm-agent: sm-agent=2.0.0")
}
