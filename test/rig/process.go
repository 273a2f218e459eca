package rig

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// Process is a program that runs beside a test. It is killed when the test ends.
type Process struct {
	t      T
	os     *os.Process
	log    string
	ended  chan struct{}
	status syscall.WaitStatus // valid once ended is closed
}

// Spawn starts cmd, and appends its output to the file log.
func Spawn(t T, cmd *exec.Cmd, log string) *Process {
	t.Helper()
	return spawn(t, cmd, log, func(started chan<- error) syscall.WaitStatus {
		err := cmd.Start()
		if started <- err; err != nil {
			return 0
		}
		_ = cmd.Wait() // the status tells
		return cmd.ProcessState.Sys().(syscall.WaitStatus)
	})
}

// spawn leaves it to run to start cmd, say so, and wait for its end.
func spawn(t T, cmd *exec.Cmd, log string, run func(started chan<- error) syscall.WaitStatus) *Process {
	t.Helper()
	// A file, unlike a pipe, is not kept open by a child that lives on.
	output, err := os.OpenFile(log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	Check(t, err)
	defer output.Close()
	cmd.Stdout, cmd.Stderr = output, output
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setpgid, cmd.SysProcAttr.Pdeathsig = true, syscall.SIGKILL

	p := &Process{t: t, log: log, ended: make(chan struct{})}
	started := make(chan error)
	go func() {
		p.status = run(started)
		close(p.ended)
	}()
	Check(t, <-started)
	p.os = cmd.Process
	t.Cleanup(p.Kill)
	return p
}

// Pid returns the process id.
func (p *Process) Pid() int { return p.os.Pid }

// Running reports whether the process has not ended.
func (p *Process) Running() bool {
	select {
	case <-p.ended:
		return false
	default:
		return true
	}
}

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(signal syscall.Signal) {
	if p.Running() {
		_ = p.os.Signal(signal) // it may end just now
	}
}

// Wait returns the exit status, or -1 if a signal ended the process.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.ended:
	case <-time.After(Patience):
		p.t.Fatalf("process %d did not end in %v", p.Pid(), Patience)
	}
	return p.status.ExitStatus()
}

// Kill ends the process with SIGKILL.
func (p *Process) Kill() {
	p.t.Helper()
	p.Signal(syscall.SIGKILL)
	p.Wait()
}

// Stop sends SIGTERM, and expects a clean exit.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	if code := p.Wait(); code != 0 {
		p.t.Errorf("exit status %d after SIGTERM, want 0", code)
	}
}

// Log returns all that was written to the process's log.
func (p *Process) Log() string { return ReadFile(p.t, p.log) }

// WaitLog waits until the log holds text.
func (p *Process) WaitLog(text string) {
	p.t.Helper()
	Until(p.t, fmt.Sprintf("%q in the log", text), func() bool { return strings.Contains(p.Log(), text) })
}

// Memory returns a figure such as VmRSS, VmHWM or Pss, in bytes.
func (p *Process) Memory(field string) int64 {
	p.t.Helper()
	if field == "Pss" {
		return p.figure("smaps_rollup", field) << 10
	}
	return p.figure("status", field) << 10
}

// Written returns how many bytes the process, and its children that have ended, have sent to a disk.
func (p *Process) Written() int64 { return p.figure("io", "write_bytes") }

// WakeUps returns how often the process's threads have gone to sleep.
func (p *Process) WakeUps() (n int64) {
	for _, thread := range p.entries("task") {
		n += p.figure("task/"+thread.Name()+"/status", "voluntary_ctxt_switches")
	}
	return n
}

// Descriptors returns how many files the process has open.
func (p *Process) Descriptors() int { return len(p.entries("fd")) }

func (p *Process) entries(dir string) []os.DirEntry {
	entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/%s", p.Pid(), dir))
	Check(p.t, err)
	return entries
}

func (p *Process) figure(file, field string) (n int64) {
	p.t.Helper()
	_, rest, _ := strings.Cut(ReadFile(p.t, fmt.Sprintf("/proc/%d/%s", p.Pid(), file)), "\n"+field+":")
	if _, err := fmt.Sscan(rest, &n); err != nil {
		p.t.Fatalf("no %s for process %d: %v", field, p.Pid(), err)
	}
	return n
}

// Outcome is how a command ended.
type Outcome struct {
	Code           int
	Stdout, Stderr string
}

// Output returns both streams.
func (o Outcome) Output() string { return o.Stdout + o.Stderr }

// Finish runs cmd to its end.
func Finish(t T, cmd *exec.Cmd) Outcome {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &stdout, &stderr, time.Second
	Check(t, cmd.Start())
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Kill() })()
	err := cmd.Wait()
	if _, exited := errors.AsType[*exec.ExitError](err); ctx.Err() != nil || err != nil && !exited {
		t.Fatalf("%v: %v\n%s%s", cmd, errors.Join(ctx.Err(), err), &stdout, &stderr)
	}
	return Outcome{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// Must runs a command that has to succeed, and returns its standard output.
func Must(t T, name string, args ...string) string {
	t.Helper()
	outcome := Finish(t, exec.Command(name, args...))
	if outcome.Code != 0 {
		t.Fatalf("%s %q: exit status %d\n%s", name, args, outcome.Code, outcome.Output())
	}
	return outcome.Stdout
}
