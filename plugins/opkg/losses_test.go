package opkg

import (
	"os"
	"path/filepath"
	"testing"
)

// loseDownload deletes the feed's file of one package, and leaves it in the lists.
func (r *rig) loseDownload(pkg ipk) {
	r.Helper()
	r.must(os.Remove(filepath.Join(r.dir, "feed", feedName(pkg))))
}

func TestReinstallTakesNoOtherPackageWithIt(t *testing.T) {
	r := scriptRig(t, ipk{Name: "busybox", Version: "1"})
	r.apply(install("busybox", ""))
	r.update("failed", r.fromFile(ipk{Name: "bad", Version: "1", Scripts: table{"postinst": "exit 1"}}))
	next := ipk{Name: "busybox", Version: "2"}
	r.offer(next)
	r.loseDownload(next)
	r.refuse("", r.fromFile(ipk{Name: "bad", Version: "1"}), install("busybox", "2"))
	r.expect("bad=1 busybox=1")
}

func TestVitalPackageIsNotRemovedForAReinstall(t *testing.T) {
	r := scriptRig(t)
	busybox := r.fromFile(ipk{Name: "busybox", Version: "1", Scripts: table{
		"postinst": `[ -e "$PKG_ROOT/mended" ]`, "prerm": `[ "$1" != remove ] || : >"$PKG_ROOT/removed"`,
	}})
	r.update("failed", busybox)
	r.must(os.WriteFile(r.root+"/mended", nil, 0o644))
	r.apply(busybox)
	r.expect("busybox=1")
	if _, err := os.Stat(r.root + "/removed"); err == nil && !r.yocto {
		t.Error("busybox was removed first")
	}
}

func TestFailedDownloadRemovesNothing(t *testing.T) {
	t.Parallel()
	extra := ipk{Name: "extra", Version: "1"}
	upgrade := ipk{Name: "lib", Version: "2", Depends: "extra"}
	rival := ipk{Name: "rival", Version: "1", Depends: "extra", Fields: table{"Conflicts": "app"}}
	for name, c := range map[string]struct {
		wanted, lost ipk
		after        string
	}{
		"upgrade":    {upgrade, upgrade, "extra=1 lib=2"},
		"dependency": {upgrade, extra, "extra=1 lib=2"},
		"conflict":   {rival, rival, "extra=1 lib=1 rival=1"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, ipk{Name: "app", Version: "1", Depends: "lib (= 1)"}, ipk{Name: "lib", Version: "1"})
			r.apply(install("lib", ""), install("app", ""))
			r.offer(c.wanted, extra)
			r.loseDownload(c.lost)
			r.call.Allow.Removals = true
			r.refuse("nothing was removed", install(c.wanted.Name, c.wanted.Version))
			r.expect("app=1 lib=1")
			r.offer(c.wanted, extra)
			r.apply(install(c.wanted.Name, c.wanted.Version))
			r.expect(c.after)
		})
	}
}
