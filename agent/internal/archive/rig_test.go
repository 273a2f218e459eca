package archive

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"sm-agent/agent/settings"
	"sm-agent/internal/tartest"
	"sm-agent/plugins"
	"sm-agent/proto"
)

var (
	must = tartest.Must
	call = plugins.Call{Log: io.Discard}
)

// rig is a plugin whose activations are recorded.
type rig struct {
	*Plugin
	t         *testing.T
	home, dir string
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	return newSerialRig(t)
}

func newSerialRig(t *testing.T) *rig {
	home := tartest.TempDir(t)
	r := &rig{t: t, home: home, dir: home + "/opt/apps"}
	r.Plugin = New(settings.Archive{Dir: r.dir, HealthTimeout: time.Minute})
	r.onActivate("")
	return r
}

func shell(script string) []string { return []string{"sh", "-c", script} }

func (r *rig) onActivate(script string) {
	r.settings.Activate = shell(`echo "$SM_APP_ACTION $SM_APP_NAME=$SM_APP_VERSION" >>"` + r.home + `/calls"; ` + script)
}

// failHealth makes each health check fail, and soon be given up.
func (r *rig) failHealth() {
	r.settings.Health, r.settings.HealthTimeout = shell("exit 1"), 50*time.Millisecond
}

// change returns the install of an archive that has one file, "content".
func (r *rig) change(name, version, content string) plugins.Change {
	file := r.home + "/download"
	must(r.t, os.WriteFile(file, tartest.TarGz(r.t, tartest.File("content", 0o644, content)), 0o600))
	return plugins.Change{Action: proto.Install, Name: name, Version: version, File: file}
}

func (r *rig) apply(c plugins.Change) error { return r.Apply(context.Background(), call, c) }

func (r *rig) install(name, version, content string) error {
	return r.apply(r.change(name, version, content))
}

func (r *rig) remove(name, version string) error {
	return r.apply(plugins.Change{Action: proto.Remove, Name: name, Version: version})
}

func (r *rig) list() string {
	var modules []string
	must(r.t, r.List(context.Background(), call, func(name, version []byte) error {
		modules = append(modules, string(name)+"="+string(version))
		return nil
	}))
	return strings.Join(modules, ", ")
}

func (r *rig) want(what, got, want string) {
	r.t.Helper()
	if got != want {
		r.t.Errorf("%s:\n%s\nwant:\n%s", what, got, want)
	}
}

// wantOnly checks that all there is, is one version of "app" in the directory dir.
func (r *rig) wantOnly(dir, content string) {
	r.t.Helper()
	r.want("files", tartest.Describe(r.t, r.dir), "app/ 755\napp/"+dir+"/ 755\napp/"+dir+"/content 644 "+content+"\napp/current -> "+dir)
	r.want("list", r.list(), "app="+versionIn(dir))
}

func (r *rig) wantNothing() {
	r.t.Helper()
	r.want("files and list", tartest.Describe(r.t, r.dir)+r.list(), "")
}

// wantCalls checks the activations since it was last called.
func (r *rig) wantCalls(calls ...string) {
	r.t.Helper()
	got, _ := os.ReadFile(r.home + "/calls") // there may be none
	r.want("activations", strings.TrimSpace(string(got)), strings.Join(calls, "\n"))
	must(r.t, os.RemoveAll(r.home+"/calls"))
}

func (r *rig) wantError(err error, parts ...string) {
	r.t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			r.t.Errorf("got %v, want an error with %q", err, part)
		}
	}
}

// create makes things in archive-dir: "LINK>TARGET", or a directory whose file
// "content" holds the directory's last name.
func (r *rig) create(things ...string) {
	for _, thing := range things {
		name, target, isLink := strings.Cut(thing, ">")
		if path := r.dir + "/" + name; isLink {
			must(r.t, makeDir(filepath.Dir(path)))
			must(r.t, os.Symlink(target, path))
		} else {
			must(r.t, makeDir(path))
			must(r.t, os.WriteFile(path+"/content", []byte(filepath.Base(name)), 0o600))
			must(r.t, os.Chmod(path+"/content", 0o644))
		}
	}
}
