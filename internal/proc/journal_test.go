package proc

import (
	"bufio"
	"context"
	"errors"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

func openJournal(t *testing.T, path string) *Journal {
	t.Cleanup(func() { activeJournal.Store(nil) })
	return OpenJournal(path, time.Hour)
}

// orphan is a recorded call that no agent waits for.
type orphan struct {
	*call
	cmd  *exec.Cmd
	path string
	// child is the process id that the script has printed.
	child int
}

// startOrphan runs a script as Run does. The script prints a process id when it is ready.
func startOrphan(t *testing.T, timeout time.Duration, script string) *orphan {
	t.Helper()
	o := &orphan{path: t.TempDir() + "/calls", cmd: newCmd(new(shell(script)))}
	openJournal(t, o.path)
	reader, writer, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer writer.Close()
	ctx, cancel := context.WithTimeout(t.Context(), timeout)
	defer cancel()
	o.call, o.cmd.Stdout, o.cmd.Stderr = recordCall(ctx, writer), writer, writer
	if err := o.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { // the leader is not reaped until here, so its id is not reused
		_ = syscall.Kill(-o.cmd.Process.Pid, syscall.SIGKILL)
		_ = o.cmd.Wait()
		reader.Close()
	})
	o.recordStart(o.cmd.Process.Pid)
	line, _ := bufio.NewReader(reader).ReadString('\n')
	if o.child, err = strconv.Atoi(strings.TrimSpace(line)); err != nil {
		t.Fatal(err)
	}
	return o
}

func TestOrphanIsWaitedForButNotItsDaemon(t *testing.T) {
	for _, pidRecorded := range []bool{true, false} {
		done := t.TempDir() + "/done"
		o := startOrphan(t, time.Hour, "sleep 60 & echo $!; sleep 0.5; touch "+done)
		if !pidRecorded {
			o.pid, o.started = 0, 0
			o.save()
		}
		openJournal(t, o.path).WaitForOrphans(t.Context())
		if _, err := os.Stat(done); err != nil || !runs(o.child) {
			t.Errorf("pid recorded: %v; the call's work: %v; its daemon runs: %v", pidRecorded, err, runs(o.child))
		}
		if openJournal(t, o.path).HasOrphans() {
			t.Error("the next start would wait for the daemon")
		}
	}
}

func TestOrphanIsStoppedAtItsDeadline(t *testing.T) {
	done := t.TempDir() + "/done"
	o := startOrphan(t, time.Millisecond, `(trap 'sleep 0.3; touch `+done+`; exit' TERM; echo $$; while :; do sleep 0.05; done) & wait`)
	openJournal(t, o.path).WaitForOrphans(t.Context())
	if _, err := os.Stat(done); err != nil || groupRuns(o.pid) {
		t.Errorf("its clean-up: %v; the group runs: %v", err, groupRuns(o.pid))
	}
}

func TestInterruptedStopIsFinished(t *testing.T) {
	o := startOrphan(t, time.Hour, "sleep 60 & echo $!")
	for runs(o.pid) {
		time.Sleep(time.Millisecond)
	}
	o.recordStop()
	if openJournal(t, o.path).WaitForOrphans(t.Context()); runs(o.child) {
		t.Error("a member of the stopped group still runs")
	}
}

func TestOrphanIsRememberedUntilItEnds(t *testing.T) {
	o := startOrphan(t, time.Hour, "echo $$; exec sleep 60")
	stopped, stop := context.WithCancel(t.Context())
	stop()
	openJournal(t, o.path).WaitForOrphans(stopped)
	if err := Run(t.Context(), shell("true")); err != nil || !openJournal(t, o.path).HasOrphans() {
		t.Errorf("the call is forgotten after a stop and another call (%v)", err)
	}
}

func TestStrangerIsLeftAlone(t *testing.T) {
	for name, change := range map[string]func(*orphan){
		"reused id":                func(o *orphan) { o.started-- },
		"reused id, after a stop":  func(o *orphan) { o.started, o.stopped = o.started-1, uptime() },
		"reboot":                   func(o *orphan) { o.journal.bootID = "another" },
		"only known by its output": func(o *orphan) { o.pid = 0 },
	} {
		o := startOrphan(t, time.Hour, "echo $$; exec sleep 60")
		change(o)
		o.deadline = 0
		o.save()
		if openJournal(t, o.path).WaitForOrphans(t.Context()); !runs(o.child) {
			t.Errorf("%s: the process was stopped", name)
		}
	}
}

func TestRunRecordsAllButReadOnlyCalls(t *testing.T) {
	path := t.TempDir() + "/calls"
	for name, damage := range map[string]func() error{
		"nothing":   func() error { return nil },
		"zeros":     func() error { return os.WriteFile(path, make([]byte, 200), 0o600) },
		"directory": func() error { return os.MkdirAll(path+"/a", 0o700) },
		"pipe":      func() error { return syscall.Mkfifo(path, 0o600) },
	} {
		if err := errors.Join(os.RemoveAll(path), damage()); err != nil {
			t.Fatal(err)
		}
		for _, readOnly := range []bool{false, true} {
			openJournal(t, path)
			c, found := shell("echo ready; exec sleep 60"), errors.New("checked")
			c.ReadOnly, c.Line = readOnly, func([]byte) error {
				if openJournal(t, path).HasOrphans() == readOnly {
					t.Errorf("%s at the path, ReadOnly %v: recorded %[2]v", name, readOnly)
				}
				return found
			}
			if err := Run(t.Context(), c); !errors.Is(err, found) || openJournal(t, path).HasOrphans() {
				t.Errorf("%s at the path: %v, or the call still counts after its end", name, err)
			}
		}
	}
}
