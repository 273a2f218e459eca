package selfupdate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"sm-agent/agent"
	"sm-agent/agent/settings"
	"sm-agent/fsstate"
	"sm-agent/internal/disk"
	"sm-agent/internal/durable"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// Updater is the plugin of type sm-agent, and the engine's Self.
type Updater struct {
	Version  string
	Settings *settings.Settings
	// Store is nil for a command that only lists.
	Store *fsstate.Store
	// Process is nil, and so are Links and Validate, unless this is the service.
	Process *Process
	// Sources are those of the service's settings.
	Sources settings.Sources
	// Links returns the fronts that are connected.
	Links func() []string
	// Validate returns an error if the settings load, but a start would still refuse them.
	Validate func() error
	// FreeSpace, if set, frees need bytes on the file system of dir, and returns how many it did.
	FreeSpace func(dir string, need int64) int64

	staged slot
}

// Type is the agent's own name.
func (*Updater) Type() string { return plugins.AgentName }

// Prepare has nothing to do.
func (*Updater) Prepare(context.Context, plugins.Call) error { return nil }

// Finalize has nothing to do.
func (*Updater) Finalize(context.Context, plugins.Call) error { return nil }

// List reports the version that runs, or else the one that would run.
func (u *Updater) List(_ context.Context, _ plugins.Call, add func(name, version []byte) error) error {
	version := u.Version
	if u.Process == nil {
		note, err := fsstate.ReadNote(u.Settings.StateDir, stateNote)
		if s := parseState(note); errors.Is(err, os.ErrPermission) {
			return err
		} else if s.current.exists() && !s.outdated(s.current, version) {
			version = s.current.version
		}
	}
	return add([]byte(plugins.AgentName), []byte(version))
}

// Apply checks a binary, whose signature has been verified, and stages it.
func (u *Updater) Apply(ctx context.Context, call plugins.Call, c plugins.Change) error {
	exact := c.Version != "" && c.Version != "latest"
	switch {
	case c.Name != plugins.AgentName:
		return errors.New("the only module of this type is " + plugins.AgentName)
	case c.Action != proto.Install:
		return errors.New("the agent does not remove itself")
	case u.Process == nil:
		return errors.New("a new agent is tried by the service, which is not running")
	case sameVersion(c.Version, u.Version):
		return nil
	case c.File == "":
		return errors.New("it needs the url of the new binary")
	}
	if err := checkCPU(c.File); err != nil {
		return err
	} else if err := u.CheckRestart(ctx, true); err != nil {
		return err
	}
	s := u.state()
	s.removeUnusedSlots(u.Store)
	candidate, err := u.copyToSlot(c.File, s.current)
	if err == nil {
		candidate.version, err = queryVersion(ctx, candidate.path(u.Store), call.Log)
	}
	switch {
	case err != nil:
	case exact && !sameVersion(candidate.version, c.Version):
		err = fmt.Errorf("the binary is version %s, not %s", candidate.version, c.Version)
	case sameVersion(candidate.version, u.Version):
	case compareVersions(candidate.version, u.Version) < 0 && !u.Settings.SelfUpdate.AllowDowngrade:
		err = fmt.Errorf("version %s is older than the running %s, and allow-downgrade is not set", candidate.version, u.Version)
	default:
		u.staged = candidate
		return agent.ErrStaged
	}
	s.removeUnusedSlots(u.Store)
	return err
}

func (u *Updater) copyToSlot(file string, current slot) (s slot, err error) {
	if s.sha256, err = durable.SHA256(file); err != nil || s.sha256 == current.sha256 {
		return s, err
	}
	source, err := os.Open(file)
	if err != nil {
		return s, err
	}
	defer source.Close()
	u.makeRoomFor(source)
	// A child that was forked meanwhile would hold the file open for writing, and
	// it could then not be run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	return s, durable.WriteFile(s.path(u.Store), 0o755, func(w io.Writer) error {
		_, err := io.Copy(w, source)
		return err
	})
}

// makeRoomFor ignores errors, since the copy then reports the lack of space.
func (u *Updater) makeRoomFor(binary *os.File) {
	const forRecords = 128 << 10
	free, freeErr := disk.Free(u.Settings.StateDir)
	if info, err := binary.Stat(); err == nil && freeErr == nil && u.FreeSpace != nil && free < info.Size()+forRecords {
		u.FreeSpace(u.Settings.StateDir, info.Size()+forRecords-free)
	}
}

func (u *Updater) state() state { return parseState(u.Store.Note(stateNote)) }

// Switch puts the staged binary on trial, from the next start on.
func (u *Updater) Switch(operation int64) error {
	s := u.state()
	s.base, s.trial, s.links = u.Process.base, u.staged, u.Links()
	s.operation, s.rollbackReason = operation, ""
	return s.save(u.Store)
}

// Outcome returns nil if the binary of an operation was kept, and otherwise the reason.
func (u *Updater) Outcome(operation int64) error {
	switch s := u.state(); {
	case s.operation != operation:
		return errors.New("the agent was interrupted before the switch, and stays as it was")
	case s.trial.exists() && (u.Process == nil || u.Process.OnTrial()):
		return agent.ErrOnTrial
	case s.trial.exists():
		return errors.New("the trial could not be recorded, so the agent stays as it was")
	case s.rollbackReason != "":
		return errors.New(s.rollbackReason)
	}
	return nil
}

// Replaced reports whether another binary has been installed.
func (u *Updater) Replaced() bool { return u.Process != nil && u.Process.installedChanged() }

// CheckRestart returns an error if the service would not come back from a restart,
// so that a working agent can keep running instead. lenient ignores unknown
// keys, as a start does once a self-update has been tried.
func (u *Updater) CheckRestart(ctx context.Context, lenient bool) error {
	sources := u.Sources
	sources.Lenient = sources.Lenient || lenient
	if _, err := settings.Load(sources); err != nil {
		return fmt.Errorf("the agent would not start again: %w", err)
	}
	if _, err := queryVersion(ctx, u.Process.installed, io.Discard); err != nil {
		return fmt.Errorf("the agent would not start again: %s: %w", u.Process.installed, err)
	}
	if err := u.Validate(); err != nil {
		return fmt.Errorf("the agent would not start again: %w", err)
	}
	return nil
}
