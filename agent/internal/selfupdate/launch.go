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
	// maxAttempts is how often a trial may be interrupted, by a power cut or a kill.
	maxAttempts = 3
	// maxStarts is how often in a row a kept binary may fail to become ready.
	maxStarts = 5

	// The installed binary passes these variables to a binary in a slot, which
	// removes them from the environment at once.
	installedVariable = "SM_AGENT_SLOT_OF"
	baseVariable      = "SM_AGENT_SLOT_BASE"
	trialVariable     = "SM_AGENT_SLOT_TRIAL"
)

// Process is the running service, and how it came to run.
type Process struct {
	// Updated says that the device has tried a self-update.
	Updated bool
	// Notice says why a kept binary was abandoned at this start, if one was.
	Notice string

	installed  string // the path of the installed binary
	base       string // its version
	seen       fs.FileInfo
	inSlot     bool
	supervisor *os.File // the pipe for heartbeats, during a trial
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
		p.supervisor = os.NewFile(3, "supervisor")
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
		if store, err = p.runTrial(ctx, store, &s, settings); err != nil {
			return err
		}
	}
	defer store.Close()
	s.removeUnusedSlots(store)
	if !s.current.exists() || ctx.Err() != nil {
		return nil
	}
	why := p.runCurrent(store, &s)
	p.Notice = fmt.Sprintf("version %s is abandoned for the installed %s: %v", s.current.version, p.base, why)
	if s.current = (slot{}); s.rollbackReason == "" {
		s.rollbackReason = p.Notice // in case its operation is yet to be reported
	}
	s.removeUnusedSlots(store)
	saveOrWarn(store, &s)
	return nil
}

// runCurrent only returns if the kept binary cannot run, and says why.
func (p *Process) runCurrent(store *fsstate.Store, s *state) error {
	if err := p.checkSlot(store, s, s.current, maxStarts); err != nil {
		return err
	}
	s.current.starts++
	saveOrWarn(store, s) // a full disk is no reason to roll back
	return execute(s.current.path(store), p.slotEnviron(os.Environ()))
}

// checkSlot returns why a binary must not be started, or nil.
func (p *Process) checkSlot(store *fsstate.Store, s *state, binary slot, limit int64) error {
	if s.outdated(binary, p.base) {
		return fmt.Errorf("version %s has been installed since", p.base)
	}
	if binary.starts >= limit {
		return fmt.Errorf("it was started %d times, and never became ready", binary.starts)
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

func saveOrWarn(store *fsstate.Store, s *state) {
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

// Restart executes the installed binary in this process. It only returns an error.
func (p *Process) Restart() error { return execute(p.installed, withOneProcessor(os.Environ())) }

// Started records that this binary has become ready, so that the start does not
// count towards maxStarts.
func (p *Process) Started(store *fsstate.Store) {
	if !p.inSlot || p.OnTrial() {
		return
	}
	if s := parseState(store.Note(stateNote)); s.current.starts > 0 {
		s.current.starts = 0
		saveOrWarn(store, &s)
	}
}

// Refused is like Started, for a start that failed because of invalid settings.
func (p *Process) Refused(stateDir string) {
	if !p.inSlot {
		return
	}
	if store, err := fsstate.Open(stateDir); err == nil {
		p.Started(store)
		store.Close()
	}
}

// installedChanged reports whether the installed binary has been replaced since the last call.
func (p *Process) installedChanged() bool {
	before := p.seen
	now, err := os.Stat(p.installed)
	if errors.Is(err, fs.ErrNotExist) && before != nil {
		logx.Errorf("%s has been removed, so the agent will not start again", p.installed)
	}
	p.seen = now
	return err == nil && (before == nil || !os.SameFile(before, now) || !before.ModTime().Equal(now.ModTime()))
}
