package plugins

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"sm-agent/internal/logx"
	"sm-agent/internal/proc"
	"sm-agent/proto"
)

// maxProbe limits the first call of an executable, because requests wait for it.
const maxProbe = time.Minute

// Finder discovers the plugins of a device. It is not for concurrent use.
type Finder struct {
	// Dir holds the executables. One hides a built-in plugin of its name.
	Dir     string
	Builtin []Plugin
	// Default is the type for requests that give none. It may be empty.
	Default string
	// Allow is what the settings allow in every operation.
	Allow Allow

	working map[string]bool  // executables whose list has worked
	errs    map[string]error // those of the last search, each logged once
}

// Find searches the directory each time, so a plugin that has just been installed
// is found. As in thin-edge.io, an executable counts once its list has worked;
// timeout limits that first call.
func (f *Finder) Find(ctx context.Context, timeout time.Duration) *Set {
	set := &Set{plugins: map[string]Plugin{}, hidden: map[string]Plugin{}, errs: map[string]error{}, preferred: f.Default}
	for _, p := range f.Builtin {
		set.plugins[p.Type()] = p
	}
	dir, err := filepath.Abs(f.Dir) // plugins run in another working directory
	var entries []os.DirEntry
	if err == nil {
		entries, err = os.ReadDir(dir)
	}
	if err != nil && (len(f.Builtin) == 0 || !errors.Is(err, os.ErrNotExist)) {
		set.errs[""] = fmt.Errorf("plugin directory: %w", err)
	}

	working := map[string]bool{}
	for _, entry := range entries {
		e := &executable{name: entry.Name(), path: filepath.Join(dir, entry.Name())}
		if isLeftover(e.name) {
			continue
		}
		err := e.check()
		if err == nil && !f.working[e.name] {
			err = e.probe(ctx, min(timeout, maxProbe))
		}
		if err != nil {
			set.errs[e.name] = fmt.Errorf("%s is not used as a plugin: %w", e.path, err)
			continue
		}
		working[e.name] = f.working[e.name] || ctx.Err() == nil // otherwise its probe was cut short
		set.hidden[e.name], set.plugins[e.name] = set.plugins[e.name], e
	}
	if len(set.plugins) == 0 && set.errs[""] == nil {
		set.errs[""] = fmt.Errorf("there is no plugin in %s, and none is built in for this device", dir)
	}

	for _, name := range slices.Sorted(maps.Keys(set.errs)) {
		if f.errs[name] == nil {
			logx.Warnf("%v", set.errs[name])
		}
	}
	f.working, f.errs = working, set.errs
	return set
}

// isLeftover recognises the copies that editors and package managers leave.
func isLeftover(name string) bool {
	ext := filepath.Ext(name)
	return name[0] == '.' || strings.HasSuffix(name, "~") || strings.HasSuffix(name, "-opkg") ||
		strings.HasPrefix(ext, ".dpkg-") || slices.Contains([]string{".bak", ".rpmnew", ".rpmsave"}, ext)
}

func (e *executable) check() error {
	if err := proto.CheckType(e.name); err != nil {
		return err
	}
	info, err := os.Stat(e.path)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return errors.New("it is a broken link")
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return errors.New("it is not a file")
	case info.Mode()&0o111 == 0:
		return errors.New("it is not executable")
	}
	return nil
}

// probe fails only if the list command does. A program that is slow, or prints too
// much, still counts as a plugin, and list requests will report its problem.
func (e *executable) probe(ctx context.Context, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	count := 0
	err := e.List(ctx, Call{Log: io.Discard}, func(_, _ []byte) error {
		if count++; count > proto.MaxListModules {
			cancel()
		}
		return nil
	})
	if _, failed := errors.AsType[*proc.ExitError](err); failed {
		return fmt.Errorf("its list command failed: %w", err)
	}
	return nil
}
