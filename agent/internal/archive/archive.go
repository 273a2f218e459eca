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
}

var (
	_ plugins.Plugin    = (*Plugin)(nil)
	_ plugins.Recoverer = (*Plugin)(nil)
)

// New returns the plugin. s.Dir is absolute, and is made by the first install.
func New(s settings.Archive) *Plugin { return &Plugin{settings: s} }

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
func (p *Plugin) Recover(ctx context.Context) error { return p.recoverAll(ctx, io.Discard) }

// Prepare recovers too, which frees space. An application that cannot be recovered
// does not hold up the others; a change to it fails with the same error.
func (p *Plugin) Prepare(ctx context.Context, call plugins.Call) error {
	if err := p.recoverAll(ctx, call.Log); err != nil {
		warn(call.Log, err)
	}
	return nil
}

// Apply implements plugins.Plugin.
func (p *Plugin) Apply(ctx context.Context, call plugins.Call, c plugins.Change) error {
	j := job{app: p.app(c.Name), settings: &p.settings, log: call.Log}
	if err := j.recoverChange(ctx); err != nil {
		return err
	}
	if c.Action == proto.Remove {
		return j.remove(ctx, c.Version)
	}
	return j.install(ctx, c.Version, c.File)
}

// Finalize has nothing to do, since each change is complete in itself.
func (*Plugin) Finalize(context.Context, plugins.Call) error { return nil }

func (p *Plugin) recoverAll(ctx context.Context, log io.Writer) error {
	apps, failure := p.apps()
	for _, a := range apps {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		j := job{app: a, settings: &p.settings, log: log}
		if err := j.recoverChange(ctx); err != nil && !errors.Is(err, errUnmanaged) {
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
