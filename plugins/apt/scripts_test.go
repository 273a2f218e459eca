package apt

import (
	"os"
	"testing"

	"sm-agent/plugins"
	"sm-agent/plugins/internal/plugintest"
)

// hang is a script that never ends, and notes its process id. It ignores SIGTERM, and its command line does not name it.
const hang = `trap "" TERM; echo $$ >"$DPKG_ROOT/hanging"; exec sleep 600`

func badRig(t *testing.T, script, commands string) *rig {
	t.Parallel()
	return newRig(t, deb{Name: "bad", Version: "1"}, deb{Name: "bad", Version: "2", Scripts: table{script: commands}},
		deb{Name: "bad", Version: "3"}, deb{Name: "other", Version: "1", Depends: "lib"}, deb{Name: "lib", Version: "1"})
}

func TestPostinstThatHangs(t *testing.T) {
	r := badRig(t, "postinst", `echo $$ >"$DPKG_ROOT/hanging"; read answer </dev/tty`)
	r.timeOut("bad.postinst is the cause", install("bad", "2"))
	r.update("bad 2 is half-configured", install("other", ""))
	r.expect("lib=1 other=1")
	r.update("bad 2 is half-configured", remove("other", ""))
	r.expect("")
	r.timeOut("", install("bad", "2")) // it gets another try, and is no false success
	r.update("", install("bad", "3"))
	r.expect("bad=3")
	r.timeOut("", install("bad", "2"))
	r.update("", remove("bad", ""))
	if left, _ := os.ReadDir(r.root + adminDir + "/info"); len(left) != 1 { // the file "format"
		t.Errorf("left over: %v", left)
	}
}

// The power was cut while the script hung, so nothing is known about it.
func TestRepairMeetsAPostinstThatHangs(t *testing.T) {
	r := badRig(t, "postinst", `[ ! -e "$DPKG_ROOT/armed" ] || { `+hang+`; }`)
	cut := func() {
		r.must(os.RemoveAll(r.root + "/armed"))
		r.apply(install("bad", "2"))
		r.setStatus("bad", "install ok half-configured")
		r.write(table{"armed": "", "var/lib/dpkg/updates/0000": ""})
	}
	for _, change := range []plugins.Change{remove("bad", ""), install("bad", "3")} {
		cut()
		r.update("", change)
	}
	cut()
	s, err := r.plugin.openToChange(t.Context(), r.call)
	r.must(err)
	if err := s.repair(t.Context(), plugintest.UntilHung(t, r.root+"/hanging")); err == nil {
		t.Error("the repair has succeeded")
	}
	r.update("bad 2 is half-configured", install("lib", ""))
	r.expect("lib=1")
}

func TestPreinstThatHangs(t *testing.T) {
	r := badRig(t, "preinst", hang)
	r.apply(install("bad", "1"))
	r.timeOut("", install("bad", "2"))
	r.update("", install("lib", ""))
	r.expect("bad=1 lib=1")

	r.setStatus("bad", "install reinstreq half-installed")
	r.update("", remove("lib", ""))
	r.expect("bad=1") // and not the newest
	r.setStatus("bad", "install reinstreq half-installed")
	r.update("", remove("bad", ""))
	r.expect("")
}

func TestRemovalScriptThatHangsOrFails(t *testing.T) {
	t.Parallel()
	for _, script := range []string{"prerm", "postrm"} {
		t.Run(script+" hangs", func(t *testing.T) {
			r := badRig(t, script, hang)
			r.apply(install("bad", "2"))
			r.timeOut("skipped if the request is sent again", remove("bad", ""))
			r.update(script+" script of bad was ignored", remove("bad", ""))
			r.expect("")
		})
		t.Run(script+" fails", func(t *testing.T) {
			r := badRig(t, script, "exit 1")
			r.apply(install("bad", "2"))
			r.update("failed|ignored if the request is sent again", install("bad", "3"))
			r.update(script+" script of bad was ignored", install("bad", "3"))
			r.expect("bad=3")
		})
	}
}

func TestPostinstThatFailsBlocksNoOtherPackage(t *testing.T) {
	r := badRig(t, "postinst", "exit 1")
	r.update("failed", install("bad", "2"))
	r.update("failed|post-installation", install("lib", ""), install("bad", "2"))
	r.update("bad 2 is half-configured", install("other", ""))
	r.update("", r.fromFile(deb{Name: "bad", Version: "2"}, "rebuilt.deb"))
	r.expect("bad=2 lib=1 other=1")
}

// The power was cut while the script hung, so the package is half removed.
func TestRepairMeetsAPostrmThatHangs(t *testing.T) {
	r := badRig(t, "postrm", hang)
	r.apply(install("bad", "2"))
	r.setStatus("bad", "deinstall ok half-installed")
	s, err := r.plugin.openToChange(t.Context(), r.call)
	r.must(err)
	if err := s.repair(t.Context(), plugintest.UntilHung(t, r.root+"/hanging")); err == nil {
		t.Error("the repair has succeeded")
	}
	r.apply(install("lib", ""))
	r.expect("lib=1")
}
