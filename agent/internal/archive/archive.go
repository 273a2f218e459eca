// Package archive is the built-in plugin for devices that have no package
// manager. It unpacks an application beside its old version, and switches the
// link ARCHIVE-DIR/NAME/current.
package archive

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"sm-agent/agent/settings"
	"sm-agent/internal/logx"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// Type is the name that requests use.
const Type = "archive"

// Plugin keeps all its state on the disk.
type Plugin struct {
	settings settings.Archive
	// grace is rollbackGrace, except in tests.
	grace time.Duration

	// mu is held while kept versions are given up, which a download may ask for at any time.
	mu sync.Mutex
	// changing is the application that a call is working on.
	changing string
}

var (
	_ plugins.Plugin    = (*Plugin)(nil)
	_ plugins.Recoverer = (*Plugin)(nil)
)

// New returns the plugin. s.Dir is absolute, and is made by the first install.
func New(s settings.Archive) *Plugin { return &Plugin{settings: s, grace: rollbackGrace} }

// Type implements plugins.Plugin.
func (*Plugin) Type() string { return Type }

func (p *Plugin) app(name string) app {
	return app{name: name, dir: filepath.Join(p.settings.Dir, escape(name))}
}

// apps returns each entry of archive-dir that a request could name as an application.
func (p *Plugin) apps() ([]app, error) {
	entries, err := os.ReadDir(p.settings.Dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("archive-dir: %w", err)
	}
	var apps []app
	for _, entry := range entries {
		if name := unescape(entry.Name()); name != "" && escape(name) == entry.Name() {
			apps = append(apps, p.app(name))
		}
	}
	return apps, nil
}

// List gives the committed version of each application. It writes nothing and
// needs no lock.
func (p *Plugin) List(_ context.Context, _ plugins.Call, add func(name, version []byte) error) error {
	apps, err := p.apps()
	if err != nil {
		return err
	}
	for _, a := range apps {
		dir, err := a.installed()
		if err == nil && dir != "" {
			err = add([]byte(a.name), []byte(versionIn(dir)))
		}
		if err != nil && !errors.Is(err, errUnmanaged) {
			return err
		}
	}
	return nil
}

// Recover finishes or undoes each change that was interrupted.
func (p *Plugin) Recover(ctx context.Context) error { return p.recoverAll(ctx, io.Discard, true) }

// Prepare recovers too, which frees space. An application that cannot be recovered
// does not hold up the others; a change to it fails with the same error.
func (p *Plugin) Prepare(ctx context.Context, call plugins.Call) error {
	if err := p.recoverAll(ctx, call.Log, false); err != nil {
		warn(call.Log, err)
	}
	return nil
}

// Apply implements plugins.Plugin.
func (p *Plugin) Apply(ctx context.Context, call plugins.Call, c plugins.Change) error {
	defer p.setChanging("")
	j := p.startJob(p.app(c.Name), call.Log)
	if err := j.recoverChange(ctx, false); err != nil {
		return err
	}
	if c.Action == proto.Remove {
		return j.remove(ctx, c.Version)
	}
	return j.install(ctx, c.Version, c.File)
}

// Finalize gives up kept versions if the disk is nearly full. Any sooner, that
// could take a version that the operation is to go back to.
func (p *Plugin) Finalize(_ context.Context, call plugins.Call) error {
	p.trimKept(call.Log)
	return nil
}

func (p *Plugin) startJob(a app, log io.Writer) job {
	p.setChanging(a.name)
	return job{app: a, plugin: p, settings: &p.settings, log: log}
}

func (p *Plugin) setChanging(name string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.changing = name
}

func (p *Plugin) recoverAll(ctx context.Context, log io.Writer, atStart bool) error {
	defer p.setChanging("")
	apps, failure := p.apps()
	for _, a := range apps {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err := p.startJob(a, log).recoverChange(ctx, atStart); err != nil && !errors.Is(err, errUnmanaged) {
			failure = joinErrors(failure, fmt.Errorf("%s: %w", a.name, err))
		}
	}
	return failure
}

// warn logs an error that does not change the outcome.
func warn(log io.Writer, err error) {
	fmt.Fprintln(log, err)
	logx.Warnf("%s: %v", Type, err)
}

// joinErrors joins two errors on one line. Either may be nil.
func joinErrors(first, second error) error {
	switch {
	case first == nil:
		return second
	case second == nil:
		return first
	}
	return fmt.Errorf("%w; also, %w", first, second)
}
