// Package rig runs the built sm-fleet and sm-agent, for the tests from outside, the demo and the benchmarks.
package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// Run runs a command to its end, and returns what it has printed.
func Run(cmd *exec.Cmd) (string, error) {
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return strings.TrimSpace(string(out)), nil
}

// BuildServer writes sm-fleet into dir, and returns its path.
func BuildServer(dir string) (string, error) {
	path := filepath.Join(dir, "sm-fleet")
	_, err := Run(exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", path, "sm-agent/fleet"))
	return path, err
}

// BuildAgent writes a release build of sm-agent into dir, and returns its path.
func BuildAgent(dir, version string) (string, error) {
	root, err := Run(exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "sm-agent"))
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, "sm-agent-"+version)
	build := exec.Command(filepath.Join(root, "scripts/build.sh"), path)
	build.Env = append(os.Environ(), "VERSION="+version, "TAGS=")
	_, err = Run(build)
	return path, err
}

// Process is a running program, which does not outlive this one.
type Process struct {
	PID   int
	log   string
	ended chan struct{}
}

// Start runs a command with none of this environment but PATH, and its output in a file.
func Start(cmd *exec.Cmd, log string) (*Process, error) {
	out, err := os.Create(log)
	if err != nil {
		return nil, err
	}
	defer out.Close()
	cmd.Stdout, cmd.Stderr, cmd.Env = out, out, append(cmd.Env, "PATH="+os.Getenv("PATH"))
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Setpgid, cmd.SysProcAttr.Pdeathsig = true, syscall.SIGKILL
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &Process{cmd.Process.Pid, log, make(chan struct{})}
	go func() {
		_ = cmd.Wait() // its log says more
		close(p.ended)
	}()
	return p, nil
}

// Kill ends the program and its children at once, as a power cut would.
func (p *Process) Kill() {
	if !p.Ended() {
		_ = syscall.Kill(-p.PID, syscall.SIGKILL) // it may just have ended
		<-p.ended
	}
}

// Ended reports whether the program has exited.
func (p *Process) Ended() bool {
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}

// Log returns what the program has printed.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.log) // Start has made it
	return string(text)
}

// Await tries check until it returns nil. After two minutes it returns check's last error.
func Await(ctx context.Context, check func() error) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	for {
		err := check()
		if err == nil {
			return nil
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-ctx.Done():
			return errors.Join(err, ctx.Err())
		}
	}
}
