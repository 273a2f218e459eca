package selfupdate

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"sm-agent/agent/internal/notify"
	"sm-agent/agent/settings"
	"sm-agent/fsstate"
	"sm-agent/internal/logx"
	"sm-agent/internal/text"
)

// A binary on trial runs as a child of the installed one, its supervisor, which can
// therefore stop it under any init if it hangs. At each heartbeat the child writes
// a line to the supervisor: the word healthy, or what is wrong.
const (
	healthy           = "healthy"
	heartbeatInterval = 200 * time.Millisecond
	// maxSilence is the longest gap between heartbeats that still counts as healthy.
	maxSilence = 10 * time.Second
	// stopGrace is how long the child has to exit after SIGTERM.
	stopGrace = 15 * time.Second
)

// runTrial keeps or rolls back a new binary, unless ctx ends. The child needs the state
// directory, so runTrial closes the store, and returns a new one.
func (p *Process) runTrial(ctx context.Context, store *fsstate.Store, s *state, settings *settings.Settings) (*fsstate.Store, error) {
	failure := p.checkSlot(store, s, s.trial, maxAttempts)
	if failure == nil {
		s.trial.starts++
		failure = s.save(store)
	}
	if failure == nil {
		path := s.trial.path(store)
		store.Close()
		logx.Infof("self-update: version %s is on trial", s.trial.version)
		notify.Send("READY=1\nSTATUS=Trying version " + s.trial.version)
		failure = p.supervise(ctx, path, settings.SelfUpdate)
		var err error
		if store, err = fsstate.Open(settings.StateDir); err != nil {
			return nil, err
		}
	}

	tried := s.trial
	switch {
	case ctx.Err() != nil:
		s.trial.starts = max(s.trial.starts-1, 0) // an orderly stop does not count as an attempt
		saveOrWarn(store, s)
		return store, nil
	case failure == nil:
		kept := *s
		kept.current, kept.trial = slot{version: tried.version, sha256: tried.sha256}, slot{}
		if failure = kept.save(store); failure == nil {
			*s = kept
			return store, nil
		}
	}
	s.trial, s.rollbackReason = slot{}, fmt.Sprintf("version %s was rolled back: %v", tried.version, failure)
	logx.Warnf("self-update: %s", s.rollbackReason)
	if s.save(store) != nil {
		s.removeUnusedSlots(store) // this frees space for the note
		saveOrWarn(store, s)
	}
	return store, nil
}

// supervise returns nil if the binary became healthy, stayed so, and then stopped when asked.
func (p *Process) supervise(ctx context.Context, path string, limits settings.SelfUpdate) error {
	watching, stopWatchdog := context.WithCancel(context.Background())
	defer stopWatchdog()
	go notify.Watchdog(watching, func() bool { return true }) // every wait below is bounded

	reports, childEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer reports.Close()
	environ := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		return strings.HasPrefix(entry, "NOTIFY_SOCKET=") || strings.HasPrefix(entry, "WATCHDOG_")
	})
	child := &exec.Cmd{
		Path: path, Args: os.Args, Env: append(p.slotEnviron(environ), trialVariable+"=1"),
		Stdout: os.Stdout, Stderr: os.Stderr, ExtraFiles: []*os.File{childEnd},
		SysProcAttr: &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGKILL},
	}
	runtime.LockOSThread() // that signal comes when the thread ends
	defer runtime.UnlockOSThread()
	err = child.Start()
	if childEnd.Close(); err != nil {
		return fmt.Errorf("it does not start: %w", err)
	}
	ended := make(chan struct{})
	go func() {
		_ = child.Wait() // ProcessState has the result
		close(ended)
	}()
	end := func(signal syscall.Signal) (gone bool) {
		_ = child.Process.Signal(signal) // it may have ended already
		select {
		case <-ended:
			return true
		case <-time.After(stopGrace):
			return false
		}
	}
	defer end(syscall.SIGKILL)

	defer context.AfterFunc(ctx, func() { reports.Close() })()
	switch err := waitUntilHealthy(reports, limits); {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, io.EOF) && end(0):
		return fmt.Errorf("it ended by itself (%v)", child.ProcessState)
	case err != nil:
		return err
	case !end(syscall.SIGTERM):
		return errors.New("it did not stop when it was asked to")
	case !child.ProcessState.Success():
		return fmt.Errorf("it did not stop cleanly (%v)", child.ProcessState)
	}
	return nil
}

// waitUntilHealthy returns nil once the heartbeats have been healthy for long enough.
func waitUntilHealthy(reports *os.File, limits settings.SelfUpdate) error {
	if err := reports.SetReadDeadline(time.Now().Add(limits.TrialTimeout + limits.TrialSettle)); err != nil {
		return err
	}
	lines := bufio.NewReader(reports)
	problem := "it never became ready"
	var since, last time.Time
	for {
		line, err := lines.ReadSlice('\n')
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return fmt.Errorf("after %v (trial-timeout) %s", limits.TrialTimeout, problem)
		} else if err != nil {
			return err
		}
		if report := strings.TrimSpace(string(line)); report != healthy {
			problem, last = report, time.Time{}
			continue
		}
		if time.Since(last) > maxSilence {
			since = time.Now()
		}
		if problem, last = "it had hung, or not stayed healthy", time.Now(); time.Since(since) >= limits.TrialSettle {
			return nil
		}
	}
}

// OnTrial reports whether this binary is on trial. It must then change nothing.
func (p *Process) OnTrial() bool { return p.supervisor != nil }

// ReportHealth sends heartbeats to the supervisor until ctx ends. This binary is healthy
// while alive returns true and it has every link that the previous binary had.
func (u *Updater) ReportHealth(ctx context.Context, alive func() bool) {
	wanted := u.state().links
	for ctx.Err() == nil {
		report, have := healthy, u.Links()
		if i := slices.IndexFunc(wanted, func(link string) bool { return !slices.Contains(have, link) }); i >= 0 {
			report = "it had not connected its front " + text.OneLine(wanted[i])
		}
		if alive() {
			fmt.Fprintln(u.Process.supervisor, report)
		}
		select {
		case <-time.After(heartbeatInterval):
		case <-ctx.Done():
		}
	}
}
