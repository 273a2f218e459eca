package proc

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

func shell(script string) Command { return Command{Path: "sh", Args: []string{"-c", script}} }

func TestRunNamesTheCause(t *testing.T) {
	file := func(content string, mode os.FileMode) Command {
		path := filepath.Join(t.TempDir(), "program")
		if err := os.WriteFile(path, []byte(content), mode); err != nil {
			t.Fatal(err)
		}
		return Command{Path: path}
	}
	for _, c := range []struct {
		command   Command
		want      string
		code      int
		signalled bool
	}{
		{command: shell("exit 3"), want: "exit status 3", code: 3},
		{command: shell("echo out; exit 1"), want: "out", code: 1},
		{command: shell("echo err >&2; echo out; exit 255"), want: "err", code: 255},
		{command: shell("echo last; kill -KILL $$"), want: "signal: killed: last", code: -1, signalled: true},
		{command: file("#!/bin/sh\r\n", 0o755), want: "do not end in CRLF)", code: -1},
		{command: file("echo\n", 0o755), want: "nor a script that starts with #!", code: -1},
		{command: file("#!/bin/sh\n", 0o644), want: "program: permission denied", code: -1},
		{command: Command{Path: filepath.Join(t.TempDir(), "gone")}, want: "gone: no such file or directory", code: -1},
		{command: Command{Path: "sm-agent-no-such-program"}, want: "not found in $PATH", code: -1},
	} {
		err := Run(t.Context(), c.command)
		exit, ok := errors.AsType[*ExitError](err)
		if !ok || !strings.HasSuffix(err.Error(), c.want) || exit.Signalled != c.signalled || ExitCode(fmt.Errorf("a: %w", err)) != c.code {
			t.Errorf("got %#v, want %+v", err, c)
		}
	}
	if ExitCode(nil) != 0 || ExitCode(os.ErrClosed) != -1 {
		t.Error("ExitCode must give 0 for nil, and -1 for another error")
	}
}

func TestRunEnvironment(t *testing.T) {
	for _, name := range []string{"NOTIFY_SOCKET", "WATCHDOG_USEC", "SM_AGENT_BROKER_PASSWORD", "KEPT", "REPLACED"} {
		t.Setenv(name, "outer")
	}
	t.Setenv("TMPDIR", filepath.Join(t.TempDir(), "gone"))
	var lines []string
	var log strings.Builder
	c := shell(`echo "$NOTIFY_SOCKET$WATCHDOG_USEC$SM_AGENT_BROKER_PASSWORD"; echo $KEPT $REPLACED; pwd; echo note >&2; cat`)
	c.Env, c.Stdin, c.Log = []string{"REPLACED=inner"}, []byte("no ending"), &log
	c.Line = func(line []byte) error { lines = append(lines, string(line)); return nil }
	if err := Run(t.Context(), c); err != nil || !slices.Equal(lines, []string{"", "outer inner", "/", "no ending"}) {
		t.Errorf("got %q, %v", lines, err)
	}
	if want := fmt.Sprintf("$ sh %q\nnote\n= exit status 0\n", c.Args); log.String() != want {
		t.Errorf("the log is %q, want %q", log.String(), want)
	}
}

func TestRunLineLimits(t *testing.T) {
	for long, limit := range map[bool]int{false: maxLine, true: 1 << 20} {
		var sizes []int
		err := Run(t.Context(), Command{
			Path: "cat", Stdin: fmt.Appendf(nil, "%s\n%[1]sx\n", strings.Repeat("x", limit)), LongLines: long,
			Line: func(line []byte) error { sizes = append(sizes, len(line)); return nil },
		})
		if !slices.Equal(sizes, []int{limit}) || !strings.Contains(fmt.Sprint(err), fmt.Sprintf("limit of %d bytes", limit)) {
			t.Errorf("LongLines is %v: lines of %v bytes, %v", long, sizes, err)
		}
	}
}

type brokenLog struct{}

func (brokenLog) Write([]byte) (int, error) { return 0, os.ErrClosed }

func TestUnreadInputAndBrokenLogAreNotErrors(t *testing.T) {
	c := shell("echo out")
	c.Stdin, c.Log = make([]byte, 2*maxPipe), brokenLog{}
	if err := Run(t.Context(), c); err != nil {
		t.Error(err)
	}
}

func TestRunStops(t *testing.T) {
	cause := errors.New("enough")
	ctx, cancel := context.WithCancelCause(t.Context())
	defer cancel(nil)
	c := shell("echo waiting >&2; echo ready; exec sleep 60")

	c.Line = func([]byte) error { return cause }
	if err := Run(ctx, c); !errors.Is(err, cause) || err.Error() != "enough" {
		t.Errorf("stopped by Line: %v", err)
	}
	c.Line = func([]byte) error { cancel(cause); return nil }
	if err := Run(ctx, c); !errors.Is(err, cause) || err.Error() != "enough: waiting" {
		t.Errorf("stopped by the context: %v", err)
	}
	if err := Run(ctx, Command{Path: "sm-agent-no-such-program"}); !errors.Is(err, cause) {
		t.Errorf("stopped before the start: %v", err)
	}
}

func TestRunEndsWithTheProgramAndNotWithItsOutput(t *testing.T) {
	for _, script := range []string{"echo end; exit 3", "echo end; exec >&- 2>&-; sleep 0.05; exit 3", "sleep 2 & echo end; exit 3"} {
		if err := Run(t.Context(), shell(script)); ExitCode(err) != 3 || err.Error() != "end" {
			t.Errorf("%s: %#v", script, err)
		}
	}
}

func TestWholeGroupGetsTheGracePeriod(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	c := shell(`(trap 'sleep 1; echo cleaned up >&2; exit' TERM; echo ready; while :; do sleep 0.05; done) & wait`)
	c.Line = func([]byte) error { cancel(); return nil }
	if err := Run(ctx, c); !errors.Is(err, context.Canceled) || !strings.HasSuffix(err.Error(), "cleaned up") {
		t.Errorf("got %v", err)
	}
}

func TestMemberThatIgnoresSIGTERMIsKilled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var pid int
	c := shell(`sh -c 'trap "" TERM; echo $$; exec sleep 60' & wait`)
	c.Line = func(line []byte) (err error) {
		defer cancel()
		pid, err = strconv.Atoi(string(line))
		return err
	}
	if err := Run(ctx, c); !errors.Is(err, context.Canceled) || runs(pid) {
		t.Errorf("got %v, and process %d runs: %v", err, pid, runs(pid))
	}
}

func runs(pid int) bool {
	p, exists := readProcess(pid)
	return exists && !p.zombie
}

func TestRunLeavesNoDescriptor(t *testing.T) {
	open := func() int {
		entries, err := os.ReadDir("/proc/self/fd")
		if err != nil {
			t.Fatal(err)
		}
		return len(entries)
	}
	before := open()
	for _, c := range []Command{shell("echo a; echo b >&2"), {Path: "cat", Stdin: []byte("a")}, {Path: "/no/such", Stdin: []byte{}}} {
		_ = Run(t.Context(), c) // only the descriptors matter
	}
	for tries := 0; open() > before; tries++ { // pipes are closed in the background
		if tries == 500 {
			t.Fatalf("%d descriptors, and then %d", before, open())
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func TestDaemonThatKeepsTheOutput(t *testing.T) {
	dir := t.TempDir()
	if err := errors.Join(syscall.Mkfifo(dir+"/go", 0o600), syscall.Mkfifo(dir+"/done", 0o600)); err != nil {
		t.Fatal(err)
	}
	lines := 0
	c := shell(`(read -r _ <go; head -c 3000000 /dev/zero; echo $? >done) & seq 50000`)
	c.Dir, c.Line = dir, func([]byte) error { lines++; return nil }
	ranErr := Run(t.Context(), c)
	goErr := os.WriteFile(dir+"/go", []byte("\n"), 0)
	status, doneErr := os.ReadFile(dir + "/done")
	if err := errors.Join(ranErr, goErr, doneErr); err != nil || lines != 50000 || string(status) != "0\n" {
		t.Errorf("%d lines, and the daemon's later write ended with %q: %v", lines, status, err)
	}
}
