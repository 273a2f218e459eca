package archive

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"sm-agent/agent/settings"
	"sm-agent/internal/tartest"
)

// script returns a hook that records its call under a label.
func (r *rig) script(label, then string) string {
	return "#!/bin/sh\necho \"" + label + ` $SM_APP_ACTION $SM_APP_NAME=$SM_APP_VERSION" >>"` + r.home + "/calls\"\n" + then
}

func (r *rig) writeHook(name, content string) string {
	r.settings.HooksDir = r.home + "/hooks"
	path := r.settings.HooksDir + "/" + name
	must(r.t, makeDir(filepath.Dir(path)))
	// A child that another test forks meanwhile would hold the file open for writing.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	must(r.t, os.WriteFile(path, []byte(content), 0o755))
	return path
}

func TestHooksOfEachApplication(t *testing.T) {
	r := newRig(t)
	r.writeHook("a/activate", r.script("own", ""))
	r.writeHook("a/health", r.script("health of a", "test -e content"))
	r.writeHook("org%2Fb/health", r.script("health of b", ""))
	for _, name := range []string{"a", "org/b", "c"} {
		must(t, r.install(name, "1", "x"))
	}
	must(t, r.remove("a", ""))
	r.wantCalls("own install a=1", "health of a install a=1", "install org/b=1", "health of b install org/b=1", "install c=1", "own remove a=1")

	path := r.writeHook("c/activate", r.script("own", `test "$SM_APP_VERSION" = 1`))
	r.wantError(r.install("c", "2", "x"), path+" failed to install it", `switched back to version "1"`)
	r.wantCalls("own install c=2", "own restore c=1")
}

func TestAHookThatCannotRunIsNotPassedOver(t *testing.T) {
	r := newRig(t)
	r.create("app/1", "app/current>1")
	path := r.writeHook("app/health", "")
	must(t, os.Chmod(path, 0o644))
	r.wantError(r.install("app", "2", "x"), path+" is not an executable file")
	must(t, os.Remove(path))
	must(t, os.Symlink("absent", path))
	r.wantError(r.install("app", "2", "x"), path+" is not an executable file")
	must(t, os.RemoveAll(r.settings.HooksDir))
	r.wantError(r.install("app", "2", "x"), "archive-hooks-dir", "no such file")
	r.wantOnly("1", "1")
	r.wantError(r.remove("app", ""), "no longer installed")
	r.wantNothing()
	r.wantCalls()
}

// This test is not parallel: a child that another test forks would hold a hook open while it is unpacked.
func TestBundledHooksRunOnlyIfTheSettingsAllowIt(t *testing.T) {
	r := newSerialRig(t)
	install := func(name, version, then string) error {
		c := r.change(name, version, "")
		hook := tartest.File("top/sm-hooks/activate", 0o755, r.script("bundled "+version, then))
		must(t, os.WriteFile(c.File, tartest.Zip(t, hook), 0o600))
		return r.apply(c)
	}
	r.settings.StripTop.All = true
	must(t, install("app", "1", ""))
	r.settings.BundledHooks = settings.Applications{Names: []string{"app"}}
	must(t, install("other", "1", ""))
	r.wantCalls("install app=1", "install other=1")

	r.wantError(install("app", "2", "exit 1"), "the archive's sm-hooks/activate failed to install it", "switched back")
	r.wantCalls("bundled 2 install app=2", "bundled 1 restore app=1")
	r.writeHook("app/activate", r.script("the owner's", ""))
	must(t, install("app", "2", "exit 1"))
	r.wantCalls("the owner's install app=2")
}

func TestDiagnose(t *testing.T) {
	r := newRig(t)
	r.writeHook("good/health", "")
	r.want("problems", fmt.Sprint(Diagnose(r.settings)), "[]")
	r.writeHook("a b/health", "")
	r.writeHook("c/health.sh", "")
	must(t, os.Chmod(r.writeHook("d/activate", ""), 0o644))
	r.writeHook("health", "")
	r.wantError(fmt.Errorf("%v", Diagnose(r.settings)), "rename it to a%20b", "health.sh is not run", "d/activate is not an executable", "not a directory")
}
