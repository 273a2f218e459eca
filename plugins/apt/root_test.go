package apt

import (
	"os"
	"strings"
	"testing"

	"sm-agent/internal/debtest"
	"sm-agent/plugins"
)

func TestNoConfigurationReachesAnotherRoot(t *testing.T) {
	outside := t.TempDir()
	hook := `APT::Update::Pre-Invoke {"touch ` + outside + `/ran";}; DPkg::Pre-Invoke {"touch ` + outside + `/ran";};`
	if err := debtest.WriteFiles(outside, table{"apt.conf": hook, ".dpkg.cfg": "pre-invoke=touch " + outside + "/ran\n"}); err != nil {
		t.Fatal(err)
	}
	t.Setenv("APT_CONFIG", outside+"/apt.conf")
	t.Setenv("HOME", outside)
	r := newRig(t, deb{Name: "app", Version: "1", Files: table{"usr/share/doc/app/note": "kept"}})
	r.write(table{"etc/apt/apt.conf.d/hook": hook, "etc/apt/apt.conf": hook})
	r.prepare()
	r.apply(install("app", ""))
	if _, err := os.Stat(outside + "/ran"); err == nil {
		t.Error("a hook ran")
	}
	for _, file := range []string{"var/log/dpkg.log", "var/log/apt/history.log", "usr/share/doc/app/note"} {
		if r.read(file) == "" {
			t.Errorf("the root has no %s", file)
		}
	}
}

func TestScriptsNeedAChrootUnlessTheRootIsMarked(t *testing.T) {
	t.Parallel()
	outside := t.TempDir() + "/ran"
	r := newRig(t, deb{Name: "app", Version: "1", Scripts: table{"preinst": ": >" + outside}})
	r.must(os.Remove(r.root + chrootlessMarker))
	r.refuse("pre-installation script", install("app", ""))
	if _, err := os.Stat(outside); err == nil {
		t.Error("the script ran outside the root")
	}
}

func TestRootWithoutDatabase(t *testing.T) {
	root := t.TempDir()
	err := New(root).Prepare(t.Context(), plugins.Call{Log: t.Output()})
	if entries, _ := os.ReadDir(root); err == nil || !strings.Contains(err.Error(), "no dpkg database") || len(entries) > 0 {
		t.Errorf("got %v, and %d new entries", err, len(entries))
	}
}

func TestHookFile(t *testing.T) {
	for line, found := range map[string]bool{"# post-invoke=x": false, "no-debsig": false, "post-invoke=x": true, "status-logger x": true} {
		dir := t.TempDir()
		if err := debtest.WriteFiles(dir, table{"dpkg.cfg.d/part": "log /x\n" + line + "\n"}); err != nil {
			t.Fatal(err)
		}
		if got := hookFile(dir); (got != "") != found {
			t.Errorf("%q: got %q", line, got)
		}
	}
}
