// Package plugintest drives a built-in package manager as the agent does, for the tests of apt and opkg.
package plugintest

import (
	"context"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"sm-agent/plugins"
)

// Operate makes the calls of one update, with a group for each slice. Each call gets a
// context from limit. It returns the notes, and "failed: " with the error if there was one.
func Operate(p plugins.Plugin, call plugins.Call, limit func() context.Context, groups ...[]plugins.Change) string {
	var said []string
	call.OnNote = func(note string) { said = append(said, note) }
	for _, group := range groups {
		call.Changes = append(call.Changes, group...)
	}
	err := p.Prepare(limit(), call)
	for i := 0; i < len(groups) && err == nil; i++ {
		if err = p.(plugins.Batcher).ApplyAll(limit(), call, groups[i]); errors.Is(err, plugins.ErrNoBatch) {
			err = nil
			for _, c := range groups[i] {
				err = errors.Join(err, p.Apply(limit(), call, c))
			}
		}
	}
	if err = errors.Join(err, p.Finalize(limit(), call)); err != nil {
		said = append(said, "failed: "+err.Error())
	}
	p.(plugins.Prefetcher).Release(limit(), call)
	return strings.Join(said, "\n")
}

// Check demands that what Operate has said holds each of want's parts between "|". It must
// have failed only if want starts with "failed", and have said nothing if want is empty.
func Check(t *testing.T, said, want string) {
	t.Helper()
	wrong := strings.Contains(said, "failed: ") != strings.HasPrefix(want, "failed") || want == "" && said != ""
	for part := range strings.SplitSeq(want, "|") {
		wrong = wrong || !strings.Contains(said, part)
	}
	if wrong {
		t.Fatalf("got %q, want %q", said, want)
	}
}

// UntilHung returns a context that times out once a script has hung for most of the
// call's time, however slow the machine is. The script writes its process id to pidFile.
func UntilHung(t *testing.T, pidFile string) context.Context {
	_ = os.Remove(pidFile) // there is none at first
	ctx, cancel := context.WithCancelCause(t.Context())
	go func(began time.Time) {
		for _, err := os.Stat(pidFile); err != nil && ctx.Err() == nil; _, err = os.Stat(pidFile) {
			time.Sleep(20 * time.Millisecond)
		}
		time.Sleep(time.Since(began) + 100*time.Millisecond)
		cancel(errors.New("timed out"))
	}(time.Now())
	return ctx
}

// TimeOut is Operate for a change whose script hangs. It checks that the script is ended.
func TimeOut(t *testing.T, p plugins.Plugin, call plugins.Call, pidFile string, change plugins.Change) string {
	t.Helper()
	calls := 0
	said := Operate(p, call, func() context.Context {
		if calls++; calls == 2 {
			return UntilHung(t, pidFile)
		}
		return t.Context()
	}, []plugins.Change{change})
	pid, _ := os.ReadFile(pidFile) // without it, the check below fails
	if stat, err := os.ReadFile("/proc/" + strings.TrimSpace(string(pid)) + "/stat"); err == nil && !strings.Contains(string(stat), ") Z ") {
		t.Errorf("the script, process %q, is still there: %s", pid, said)
	}
	return said
}
