package opkg

import (
	"cmp"
	"crypto/md5"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"sm-agent/internal/debtest"
	"sm-agent/plugins"
	"sm-agent/proto"
)

type (
	ipk   = debtest.Package
	table = map[string]string
)

// lockPath is fixed in OpenWrt's opkg, and a setting in Yocto's.
const lockPath = "/var/lock/opkg.lock"

// TestMain puts an opkg on PATH: the one in SM_TEST_OPKG, or else this binary.
func TestMain(m *testing.M) {
	if filepath.Base(os.Args[0]) == "opkg" {
		syscall.Exit(runFakeOpkg(os.Args[1:])) // under the race detector, os.Exit takes a second
	}
	self, selfErr := os.Executable()
	bin, binErr := os.MkdirTemp("", "opkg-test-")
	err := errors.Join(selfErr, binErr)
	if err == nil {
		err = errors.Join(os.Symlink(cmp.Or(os.Getenv("SM_TEST_OPKG"), self), bin+"/opkg"), os.Setenv("PATH", bin+":"+os.Getenv("PATH")))
	}
	if err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
	code := m.Run()
	_ = os.RemoveAll(bin) // only a link is in it
	os.Exit(code)
}

// rig is a prepared plugin on a throwaway root, and the log of its calls.
type rig struct {
	*testing.T
	plugin    *plugin
	dir, root string
	call      plugins.Call
	yocto     bool

	mu  sync.Mutex
	log strings.Builder
}

func newRig(t *testing.T, packages ...ipk) *rig {
	t.Helper()
	r := &rig{T: t, dir: t.TempDir(), yocto: findVariant(t.Context()).yocto}
	r.root = r.dir + "/root"
	config := "src test file://" + r.dir + "/feed\narch all 1\ndest root /\n"
	if r.yocto {
		config += "option lock_file " + lockPath + "\n"
	}
	r.must(debtest.WriteFiles(r.root, table{lockPath: "", "etc/opkg/test.conf": config}))
	r.plugin, r.call = New(r.root).(*plugin), plugins.Call{Log: r}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(r.logged())
		}
	})
	r.offer(packages...)
	return r
}

// offer fills the feed with just these packages, and prepares the plugin.
func (r *rig) offer(packages ...ipk) {
	r.Helper()
	files := table{"Packages": ""}
	for _, pkg := range packages {
		content, name := r.build(pkg), feedName(pkg)
		files[name] = string(content)
		files["Packages"] += fmt.Sprintf("%sFilename: %s\nSize: %d\nMD5Sum: %x\nSHA256sum: %x\n\n",
			pkg.Control(), name, len(content), md5.Sum(content), sha256.Sum256(content))
	}
	r.must(debtest.WriteFiles(r.dir+"/feed", files))
	r.must(r.plugin.Prepare(r.Context(), r.call))
	r.must(r.plugin.lists.Err)
}

func feedName(pkg ipk) string { return fmt.Sprintf("%x.ipk", md5.Sum([]byte(pkg.Control()))) }

// build returns pkg in the format of the opkg under test.
func (r *rig) build(pkg ipk) []byte {
	if !r.yocto {
		return openWrtIPK(r.T, pkg.Control(), pkg.Scripts)
	}
	content, err := pkg.Deb()
	r.must(err)
	return content
}

func openWrtIPK(t *testing.T, stanza string, scripts table) []byte {
	files := table{"control": stanza}
	for name, commands := range scripts {
		files[name] = "#!/bin/sh\n" + commands + "\n"
	}
	meta, metaErr := debtest.TarGz(files)
	data, dataErr := debtest.TarGz(nil)
	content, err := debtest.TarGz(table{"debian-binary": "2.0\n", "control.tar.gz": string(meta), "data.tar.gz": string(data)})
	if err := errors.Join(metaErr, dataErr, err); err != nil {
		t.Fatal(err)
	}
	return content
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

// fromFile is the install of pkg from a file with no extension.
func (r *rig) fromFile(pkg ipk) plugins.Change {
	change := install(pkg.Name, pkg.Version)
	change.File = r.dir + "/download-" + pkg.Name
	r.must(os.WriteFile(change.File, r.build(pkg), 0o644))
	return change
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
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
