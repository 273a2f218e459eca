// Package rig runs the built agent among real neighbours, for black-box tests,
// the demo and the benchmarks. Every server is on loopback, every file is in a
// temporary folder, and all is undone when the test ends.
package rig

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Patience is the timeout of every wait. It is only reached when a test fails, so it is
// long enough for a busy machine.
var Patience = 45 * time.Second

// T is the part of testing.T that the rig uses.
type T interface {
	Helper()
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Failed() bool
	Cleanup(func())
}

// Main is the body of a TestMain that uses the rig.
func Main(m *testing.M) {
	// The tests mostly wait, so run more at once than there are cores.
	_ = flag.Set("test.parallel", "10")
	defer RemoveBuilds()
	m.Run()
}

// Dir returns a new folder. Its path is short enough to hold a Unix socket.
func Dir(t T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "rig")
	Check(t, err)
	t.Cleanup(func() {
		// A plugin that outlived its agent may still be writing its last line.
		Until(t, "the removal of "+dir, func() bool { return os.RemoveAll(dir) == nil })
	})
	return dir
}

// Check ends the test if err is not nil.
func Check(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// Until waits for done to report true.
func Until(t T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s", Patience, what)
		}
	}
}

// WriteFile writes a file, and the folders above it.
func WriteFile(t T, path, content string, mode fs.FileMode) {
	t.Helper()
	Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	// A child forked by another test would hold the file open for writing, and
	// it could then not be executed.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	Check(t, os.WriteFile(path, []byte(content), mode))
}

// ReadFile returns the text of a file. A missing file is empty.
func ReadFile(t T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if !errors.Is(err, fs.ErrNotExist) {
		Check(t, err)
	}
	return string(content)
}

// Files returns the regular files below dir, by their relative paths.
func Files(dir string) map[string]fs.FileInfo {
	files := map[string]fs.FileInfo{}
	// Files come and go while the agent runs, so one that has gone is no error.
	_ = fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			if info, err := entry.Info(); err == nil {
				files[path] = info
			}
		}
		return nil
	})
	return files
}

// journal is a list that one goroutine adds to while a test reads it.
type journal[E any] struct {
	mu      sync.Mutex
	entries []E
}

func (j *journal[E]) add(entry E) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.entries = append(j.entries, entry)
}

func (j *journal[E]) all() []E {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.entries[:len(j.entries):len(j.entries)]
}

// tail keeps a failure's report readable.
func tail(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	return fmt.Sprintf("(%d bytes left out)%s", len(text)-limit, text[len(text)-limit:])
}
