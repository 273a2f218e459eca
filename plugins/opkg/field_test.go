package opkg

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"sm-agent/internal/debtest"
	"sm-agent/plugins"
	"sm-agent/plugins/internal/plugintest"
)

// update makes an operation of one group. See plugintest.Check for want.
func (r *rig) update(want string, changes ...plugins.Change) {
	r.Helper()
	r.call.Operation++
	plugintest.Check(r.T, plugintest.Operate(New(r.root), r.call, r.Context, changes), want)
}

func (r *rig) timeOut(want string, change plugins.Change) {
	r.Helper()
	plugintest.Check(r.T, plugintest.TimeOut(r.T, New(r.root), r.call, r.root+"/hanging", change), "failed: timed out|"+want)
}

func (r *rig) configure(file, lines string) {
	r.must(debtest.WriteFiles(r.root, table{"etc/opkg/" + file: lines}))
}

func TestInstallRemovesOnlyWhatItNamesOrReplaces(t *testing.T) {
	t.Parallel()
	controller := ipk{Name: "controller", Version: "1", Depends: "libcore (= 1.0)"}
	r := newRig(t, controller, ipk{Name: "libcore", Version: "1.0"}, ipk{Name: "old", Version: "1"})
	r.apply(install("controller", ""), install("old", ""))
	libcore := ipk{Name: "libcore", Version: "1.1"}
	r.offer(libcore, ipk{Name: "carrier", Version: "1", Depends: "libcore (>= 1.1)"}, ipk{Name: "rival", Version: "1", Fields: table{"Conflicts": "old"}})
	r.refuse("would remove controller, which the request does not name", install("libcore", "1.1"))
	r.refuse("would remove controller,", install("carrier", ""))
	r.refuse("would remove old,", install("rival", ""))
	r.refuse("would remove libcore,", r.fromFile(ipk{Name: "controller", Version: "2"})) // opkg removes what it has orphaned
	r.expect("controller=1 libcore=1.0 old=1")

	r.offer(libcore, ipk{Name: "controller", Version: "2", Depends: "libcore (= 1.1)"})
	r.apply(install("libcore", "1.1"))
	r.expect("controller=2 libcore=1.1 old=1")
	r.call.Allow.Removals = true
	r.apply(remove("libcore", ""))
	r.expect("old=1")
}

func TestReplacedPackageGoes(t *testing.T) {
	r := scriptRig(t) // opkg only replaces a package that is configured
	r.apply(r.fromFile(ipk{Name: "old", Version: "1"}))
	r.apply(r.fromFile(ipk{Name: "heir", Version: "1", Fields: table{"Conflicts": "old", "Replaces": "old"}}))
	r.expect("heir=1")
}

func TestOpkgDecidesWhatIsValid(t *testing.T) {
	t.Parallel()
	r := newRig(t, ipk{Name: "Edge_Mapper@2", Version: "v1.0"}, ipk{Name: "app", Version: "1.0"})
	r.apply(install("Edge_Mapper@2", "v1.0"), install("app", "0:1.00"))
	r.apply(remove("Edge_Mapper@2", "v1.0-0"), remove("app", "1.00"))
	r.expect("")
	for _, compressor := range []string{"gzip", "xz"} {
		change := install("by-ar-"+compressor, "1")
		change.File = r.dir + "/" + change.Name
		r.must(ipk{Name: change.Name, Version: "1"}.WriteWithAr(change.File, compressor))
		if !r.yocto {
			continue // OpenWrt's reads no ar archive
		}
		if name, _, err := r.plugin.Inspect(t.Context(), r.call, change.File); name != change.Name {
			t.Errorf("%s holds %q: %v", change.File, name, err)
		}
		r.apply(change)
	}
}

func scriptRig(t *testing.T, packages ...ipk) *rig {
	t.Parallel()
	r := newRig(t, packages...)
	r.configure("scripts.conf", "option force_postinstall 1\n")
	return r
}

const hang = `echo $$ >"$PKG_ROOT/hanging"; exec sleep 600`

func TestPostinstThatHangs(t *testing.T) {
	r := scriptRig(t, ipk{Name: "other", Version: "1"})
	bad := ipk{Name: "bad", Version: "1", Scripts: table{"postinst": hang}}
	r.timeOut("bad.postinst is the cause", r.fromFile(bad))
	r.update("bad 1 is only unpacked", install("other", ""))
	r.expect("other=1")
	r.update("", r.fromFile(ipk{Name: "bad", Version: "2"}))
	r.expect("bad=2 other=1")
	r.timeOut("", r.fromFile(bad))
	r.update("", remove("bad", ""))
	r.update("failed", r.fromFile(ipk{Name: "bad", Version: "1", Scripts: table{"postinst": "exit 1"}}))
	r.update("", r.fromFile(ipk{Name: "bad", Version: "1"}))
	r.expect("bad=1 other=1")
}

func TestPrermThatHangsOrFails(t *testing.T) {
	r := scriptRig(t, ipk{Name: "hangs", Version: "1", Scripts: table{"prerm": hang}}, ipk{Name: "fails", Version: "1", Scripts: table{"prerm": "exit 1"}})
	r.apply(install("hangs", ""), install("fails", ""))
	r.timeOut("skipped if the request is sent again", remove("hangs", ""))
	r.update("failed|ignored if the request is sent again", remove("fails", ""))
	r.update("prerm script of hangs was ignored", remove("hangs", ""), remove("fails", ""))
	r.expect("")
}

func TestDownloadsAreFetchedBeforehandAndDeleted(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	if r.yocto {
		r.configure("copy.conf", "option cache_local_files 1\n")
		r.must(os.RemoveAll(r.root + "/var/cache")) // it has a link to the feed
	}
	later := []ipk{{Name: "later", Version: "1", Depends: "lib"}, {Name: "lib", Version: "1"}}
	r.offer(later...)
	waiting := plugins.Call{Log: r, Operation: 100, Changes: []plugins.Change{install("later", "latest")}}
	r.must(r.plugin.Prefetch(t.Context(), waiting))
	r.expect("")
	for version := range 5 {
		r.offer(append(later, ipk{Name: "app", Version: strconv.Itoa(version + 1)})...)
		r.update("", install("app", ""))
	}
	if r.yocto { // OpenWrt's does not cache a local feed
		r.must(os.RemoveAll(r.dir + "/feed"))
		r.call.Operation = waiting.Operation - 1
		r.update("old package lists were used", install("later", ""))
		r.expect("app=5 later=1 lib=1")
	}
	r.plugin.Release(t.Context(), waiting)
	for _, pattern := range []string{"*.ipk", "sm-agent*"} {
		if left, _ := filepath.Glob(r.root + "/var/cache/opkg/" + pattern); len(left) > 0 {
			t.Errorf("left over: %v", left)
		}
	}
}

func TestListsAreRefreshedForANewFeed(t *testing.T) {
	t.Parallel()
	r, vendor := newRig(t), newRig(t, ipk{Name: "app", Version: "1"})
	r.configure("vendor.conf", "src vendor file://"+vendor.dir+"/feed\n")
	r.apply(install("app", ""))
	r.expect("app=1")
}

func FuzzFailedScripts(f *testing.F) {
	f.Add(" * xsystem: Child killed by signal 9.\n * opkg_remove_pkg: not removing package \"a\", prerm script failed\nb.postinst returned 1.")
	f.Fuzz(func(t *testing.T, output string) {
		for _, script := range failedScripts(output) {
			if strings.Contains(script.Package, "/") || !strings.Contains(output, script.Name) {
				t.Errorf("%q gives %+v", output, script)
			}
		}
	})
}

func TestCausesOfAFailedRefresh(t *testing.T) {
	const failed = " * opkg_download: Failed to download http://a/Packages.gz, "
	for output, want := range map[string]bool{
		failed + "wget returned 4.": true,
		failed + "wget returned 8.": false,
		failed + "wget returned 5.": false,
		"wget: server returned error: HTTP/1.1 404 Not Found\n" + failed + "wget returned 1.": false,
		"HTTP error 503\n" + failed + "wget returned 8.":                                      true,
		"Downloading http://a/Packages.sig\nSignature check failed.":                          false,
		"Downloading http://a\n * pkg_src_verify: Signature verification failed for a.":       false,
	} {
		if unreachable(output) != want {
			t.Errorf("%q: want %v", strings.TrimSpace(output), want)
		}
	}
}
