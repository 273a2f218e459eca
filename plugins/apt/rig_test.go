package apt

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"sm-agent/internal/debtest"
	"sm-agent/plugins"
	"sm-agent/proto"
)

type (
	deb   = debtest.Package
	table = map[string]string
)

// agentRoot makes the test binary act as an agent that installs "chatty" there.
const agentRoot = "SM_TEST_APT_AGENT_ROOT"

func TestMain(m *testing.M) {
	if root := os.Getenv(agentRoot); root != "" {
		fmt.Println(New(root).Apply(context.Background(), plugins.Call{Log: os.Stdout}, install("chatty", "")))
		os.Exit(1) // it is meant to be killed before this
	}
	os.Exit(m.Run())
}

// rig is a prepared plugin on a throwaway root, and the log of its calls.
type rig struct {
	*testing.T
	plugin    *plugin
	dir, root string
	call      plugins.Call

	mu  sync.Mutex
	log strings.Builder
}

func newRig(t *testing.T, packages ...deb) *rig {
	t.Helper()
	r := &rig{T: t, dir: t.TempDir()}
	var err error
	r.root, err = debtest.NewRoot(r.dir, packages...)
	r.must(err)
	r.plugin, r.call = New(r.root).(*plugin), plugins.Call{Log: r}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(r.logged())
		}
	})
	r.prepare()
	return r
}

func (r *rig) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(p)
}

func (r *rig) logged() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.String()
}

func install(name, version string) plugins.Change {
	return plugins.Change{Action: proto.Install, Name: name, Version: version}
}

func remove(name, version string) plugins.Change {
	return plugins.Change{Action: proto.Remove, Name: name, Version: version}
}

// fromFile is the install of pkg from a file with the given name.
func (r *rig) fromFile(pkg deb, file string) plugins.Change {
	change := install(pkg.Name, pkg.Version)
	change.File = filepath.Join(r.dir, file)
	r.must(pkg.Write(change.File))
	return change
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) prepare() {
	r.Helper()
	r.must(r.plugin.Prepare(r.Context(), r.call))
}

func (r *rig) apply(changes ...plugins.Change) {
	r.Helper()
	r.must(r.plugin.ApplyAll(r.Context(), r.call, changes))
}

func (r *rig) refuse(reason string, changes ...plugins.Change) {
	r.Helper()
	if err := r.plugin.ApplyAll(r.Context(), r.call, changes); err == nil || !strings.Contains(err.Error(), reason) {
		r.Errorf("%v: got %v, want an error with %q", changes, err, reason)
	}
}

func (r *rig) dpkg(args ...string) {
	r.Helper()
	s, err := r.plugin.openToChange(r.Context(), r.call)
	r.must(err)
	r.must(s.dpkg(r.Context(), args...))
}

// setStatus rewrites the Status field of an installed package.
func (r *rig) setStatus(name, status string) {
	r.Helper()
	old := r.read("var/lib/dpkg/status")
	edited := strings.Replace(old, "Package: "+name+"\nStatus: install ok installed", "Package: "+name+"\nStatus: "+status, 1)
	if edited == old {
		r.Fatalf("%s is not installed", name)
	}
	r.write(table{"var/lib/dpkg/status": edited})
}

func (r *rig) write(files table) {
	r.Helper()
	r.must(debtest.WriteFiles(r.root, files))
}

// read returns a file of the root, or "" if there is none.
func (r *rig) read(file string) string {
	content, _ := os.ReadFile(filepath.Join(r.root, file))
	return string(content)
}

// expect compares the list with "name=version ...".
func (r *rig) expect(want string) {
	r.Helper()
	var list []string
	r.must(r.plugin.List(r.Context(), r.call, func(name, version []byte) error {
		list = append(list, string(name)+"="+string(version))
		return nil
	}))
	slices.Sort(list)
	if got := strings.Join(list, " "); got != want {
		r.Errorf("installed: %q, want %q", got, want)
	}
}

func (r *rig) await(what string, done func() bool) {
	r.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatalf("gave up waiting for %s", what)
		}
	}
}
