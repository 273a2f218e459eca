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

// A binary on trial is a child of the installed one, which can so end it if it
// hangs, under any init. It writes a line to its judge at each beat: the word
// healthy, or what it lacks.
const (
	healthy = "healthy"
	beat    = 200 * time.Millisecond
	// maxSilence is the longest gap between beats that still counts as health.
	maxSilence = 10 * time.Second
	// stopGrace is how long it has to end after SIGTERM.
	stopGrace = 15 * time.Second
)

// try brings a trial to its verdict, unless ctx ends. The child needs the state
// directory, so try closes the store, and returns a new one.
func (p *Process) try(ctx context.Context, store *fsstate.Store, s *state, settings *settings.Settings) (*fsstate.Store, error) {
	verdict := p.unfit(store, s, s.trial, maxAttempts)
	if verdict == nil {
		s.trial.starts++
		verdict = s.save(store)
	}
	if verdict == nil {
		path := s.trial.path(store)
		store.Close()
		logx.Infof("self-update: version %s is on trial", s.trial.version)
		notify.Send("READY=1\nSTATUS=Trying version " + s.trial.version)
		verdict = p.supervise(ctx, path, settings.SelfUpdate)
		var err error
		if store, err = fsstate.Open(settings.StateDir); err != nil {
			return nil, err
		}
	}

	tried := s.trial
	switch {
	case ctx.Err() != nil:
		s.trial.starts = max(s.trial.starts-1, 0) // an orderly stop is not its fault
		record(store, s)
		return store, nil
	case verdict == nil:
		kept := *s
		kept.current, kept.trial = slot{version: tried.version, sha256: tried.sha256}, slot{}
		if verdict = kept.save(store); verdict == nil {
			*s = kept
			return store, nil
		}
	}
	s.trial, s.refusal = slot{}, fmt.Sprintf("version %s was rolled back: %v", tried.version, verdict)
	logx.Warnf("self-update: %s", s.refusal)
	if s.save(store) != nil {
		s.sweep(store) // which makes room
		record(store, s)
	}
	return store, nil
}

// supervise returns nil if the binary became healthy, stayed so, and then stopped when asked.
func (p *Process) supervise(ctx context.Context, path string, limits settings.SelfUpdate) error {
	watching, stopWatchdog := context.WithCancel(context.Background())
	defer stopWatchdog()
	go notify.Watchdog(watching, func() bool { return true }) // every wait below is bounded

	reports, theirs, err := os.Pipe()
	if err != nil {
		return err
	}
	defer reports.Close()
	environ := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		return strings.HasPrefix(entry, "NOTIFY_SOCKET=") || strings.HasPrefix(entry, "WATCHDOG_")
	})
	child := &exec.Cmd{
		Path: path, Args: os.Args, Env: append(p.slotEnviron(environ), trialVariable+"=1"),
		Stdout: os.Stdout, Stderr: os.Stderr, ExtraFiles: []*os.File{theirs},
		SysProcAttr: &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGKILL},
	}
	runtime.LockOSThread() // that signal comes when the thread ends
	defer runtime.UnlockOSThread()
	err = child.Start()
	if theirs.Close(); err != nil {
		return fmt.Errorf("it does not start: %w", err)
	}
	ended := make(chan struct{})
	go func() {
		_ = child.Wait() // ProcessState tells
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
	switch err := listen(reports, limits); {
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

// listen returns nil once the beats have been healthy for long enough.
func listen(reports *os.File, limits settings.SelfUpdate) error {
	if err := reports.SetReadDeadline(time.Now().Add(limits.TrialTimeout + limits.TrialSettle)); err != nil {
		return err
	}
	lines := bufio.NewReader(reports)
	lack := "it never became ready"
	var since, last time.Time
	for {
		line, err := lines.ReadSlice('\n')
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return fmt.Errorf("after %v (trial-timeout) %s", limits.TrialTimeout, lack)
		} else if err != nil {
			return err
		}
		if said := strings.TrimSpace(string(line)); said != healthy {
			lack, last = said, time.Time{}
			continue
		}
		if time.Since(last) > maxSilence {
			since = time.Now()
		}
		if lack, last = "it had hung, or not stayed healthy", time.Now(); time.Since(since) >= limits.TrialSettle {
			return nil
		}
	}
}

// OnTrial reports whether this binary is being judged. It must then change nothing.
func (p *Process) OnTrial() bool { return p.judge != nil }

// Prove tells the judge how this binary is, until ctx ends. It is healthy while
// alive says so and it has every link that its predecessor had.
func (u *Updater) Prove(ctx context.Context, alive func() bool) {
	wanted := u.state().links
	for ctx.Err() == nil {
		report, have := healthy, u.Links()
		if i := slices.IndexFunc(wanted, func(link string) bool { return !slices.Contains(have, link) }); i >= 0 {
			report = "it had not connected its front " + text.OneLine(wanted[i])
		}
		if alive() {
			fmt.Fprintln(u.Process.judge, report)
		}
		select {
		case <-time.After(beat):
		case <-ctx.Done():
		}
	}
}
