package selfupdate

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"sm-agent/agent/internal/notify"
	"sm-agent/agent/settings"
	"sm-agent/fsstate"
	"sm-agent/internal/logx"
)

const (
	// maxAttempts is how often a trial may be cut short, by a power cut or a kill.
	maxAttempts = 3
	// maxStarts is how often in a row a kept binary may fail to become ready.
	maxStarts = 5

	// By these variables the installed binary tells a slot what it is. They are
	// taken out of the environment at once.
	installedVariable = "SM_AGENT_SLOT_OF"
	baseVariable      = "SM_AGENT_SLOT_BASE"
	trialVariable     = "SM_AGENT_SLOT_TRIAL"
)

// Process is the running service, and how it came to run.
type Process struct {
	// Updated says that the device has tried a self-update.
	Updated bool
	// Notice says why a kept binary was given up at this start, if one was.
	Notice string

	installed string // the path of the installed binary
	base      string // its version
	seen      fs.FileInfo
	inSlot    bool
	judge     *os.File // the pipe to it, during a trial
}

// Launch is the first step of the service. In the installed binary it decides
// what runs, and only returns if that is the installed binary itself, or ctx ends.
func Launch(ctx context.Context, version string, s *settings.Settings) (*Process, error) {
	take := func(name string) string {
		defer os.Unsetenv(name) //nolint:errcheck // it cannot fail on Linux
		return os.Getenv(name)
	}
	p := &Process{installed: take(installedVariable), base: take(baseVariable)}
	if take(trialVariable) != "" {
		syscall.CloseOnExec(3)
		p.judge = os.NewFile(3, "judge")
	}
	if p.inSlot = p.installed != ""; !p.inSlot {
		p.installed, _ = os.Executable() // without /proc there is only the name that it was given
		if p.base = version; p.installed == "" {
			p.installed = os.Args[0]
		}
	}
	p.seen, _ = os.Stat(p.installed) // see installedChanged
	note, err := fsstate.ReadNote(s.StateDir, stateNote)
	if p.Updated = note != nil; p.inSlot || note == nil && err == nil {
		return p, nil
	}
	return p, p.choose(ctx, s)
}

func (p *Process) choose(ctx context.Context, settings *settings.Settings) error {
	store, err := fsstate.Open(settings.StateDir)
	if err != nil {
		return err
	}
	s := parseState(store.Note(stateNote))
	if s.trial.exists() {
		if store, err = p.try(ctx, store, &s, settings); err != nil {
			return err
		}
	}
	defer store.Close()
	s.sweep(store)
	if !s.current.exists() || ctx.Err() != nil {
		return nil
	}
	why := p.runCurrent(store, &s)
	p.Notice = fmt.Sprintf("version %s is given up for the installed %s: %v", s.current.version, p.base, why)
	if s.current = (slot{}); s.refusal == "" {
		s.refusal = p.Notice // in case its operation is yet to be reported
	}
	s.sweep(store)
	record(store, &s)
	return nil
}

// runCurrent only returns if the kept binary cannot run, and says why.
func (p *Process) runCurrent(store *fsstate.Store, s *state) error {
	if err := p.unfit(store, s, s.current, maxStarts); err != nil {
		return err
	}
	s.current.starts++
	record(store, s) // a full disk is no reason to go back
	return execute(s.current.path(store), p.slotEnviron(os.Environ()))
}

func (p *Process) unfit(store *fsstate.Store, s *state, binary slot, limit int64) error {
	if s.outdated(binary, p.base) {
		return fmt.Errorf("version %s has been installed since", p.base)
	}
	if binary.starts >= limit {
		return fmt.Errorf("it was started %d times, and never got to the end of its start", binary.starts)
	}
	if err := binary.check(store); err != nil {
		return fmt.Errorf("its slot is damaged: %w", err)
	}
	return nil
}

// outdated reports whether the installed binary has been replaced by one that
// is at least as new as a slot. A slot that was a downgrade from the start stays.
func (s *state) outdated(binary slot, installed string) bool {
	return installed != s.base && compareVersions(installed, binary.version) >= 0
}

func record(store *fsstate.Store, s *state) {
	if err := s.save(store); err != nil {
		logx.Warnf("self-update: %v", err)
	}
}

func (p *Process) slotEnviron(environ []string) []string {
	return append(withOneProcessor(environ), installedVariable+"="+p.installed, baseVariable+"="+p.base)
}

// execute keeps the process id, and with it the service manager's watchdog.
func execute(path string, environ []string) error {
	notify.Send("WATCHDOG=1")
	return fmt.Errorf("cannot run %s: %w", path, syscall.Exec(path, os.Args, environ))
}

// Restart starts the installed binary afresh, in this process. It only returns an error.
func (p *Process) Restart() error { return execute(p.installed, withOneProcessor(os.Environ())) }

// Started says that this binary's own code has brought it up, so that the start
// does not count against it.
func (p *Process) Started(store *fsstate.Store) {
	if !p.inSlot || p.OnTrial() {
		return
	}
	if s := parseState(store.Note(stateNote)); s.current.starts > 0 {
		s.current.starts = 0
		record(store, &s)
	}
}

// Refused is Started for a start that ends in a fault of the settings.
func (p *Process) Refused(stateDir string) {
	if !p.inSlot {
		return
	}
	if store, err := fsstate.Open(stateDir); err == nil {
		p.Started(store)
		store.Close()
	}
}

// installedChanged reports each change once.
func (p *Process) installedChanged() bool {
	before := p.seen
	now, err := os.Stat(p.installed)
	if errors.Is(err, fs.ErrNotExist) && before != nil {
		logx.Errorf("%s has been removed, so the agent will not start again", p.installed)
	}
	p.seen = now
	return err == nil && (before == nil || !os.SameFile(before, now) || !before.ModTime().Equal(now.ModTime()))
}
