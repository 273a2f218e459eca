package apt

import (
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestRepairRemovesNothingOnOldLists(t *testing.T) {
	r := badRig(t, "postinst", "true")
	status := r.serve()
	r.update("", install("bad", "1"), install("lib", ""), install("other", ""))
	cut := func() {
		r.setStatus("bad", "install reinstreq half-installed")
		r.must(os.RemoveAll(r.root + "/var/lib/apt/lists"))
		r.must(os.MkdirAll(r.root+"/var/lib/apt/lists/partial", 0o755))
	}
	cut()
	r.update("", remove("other", ""))
	r.expect("bad=1 lib=1")

	cut()
	status.Store(http.StatusServiceUnavailable)
	r.update("failed|bad 1 is half-installed|could not be refreshed", remove("lib", ""))
	r.update("", remove("bad", ""))
	r.expect("lib=1")
}

func TestScriptOfTheNewVersionIsNotDisabled(t *testing.T) {
	t.Parallel()
	r := newRig(t, deb{Name: "bad", Version: "2", Scripts: table{"prerm": hang}}, deb{Name: "bad", Version: "3", Scripts: table{"prerm": "echo healthy"}})
	r.apply(install("bad", "2"))
	r.timeOut("", install("bad", "3"))
	if script := r.read(adminDir + "/info/bad.prerm"); !strings.Contains(script, "healthy") {
		t.Errorf("the prerm is %q", script)
	}
}

// The call has spent nearly all of its time before the script began, as it may on a lock.
func TestScriptThatStartsLateIsNotDisabled(t *testing.T) {
	r := badRig(t, "postinst", hang)
	r.call.Timeout = time.Hour
	r.timeOut("", install("bad", "2"))
	if script := r.read(adminDir + "/info/bad.postinst"); !strings.Contains(script, hang) {
		t.Errorf("the postinst is %q", script)
	}
}

func TestRepairDeletesOnlyItsOwnArchives(t *testing.T) {
	r := badRig(t, "postinst", "true")
	r.apply(install("bad", "1"))
	r.setStatus("bad", "install reinstreq half-installed")
	const cache = "var/cache/apt/archives/"
	r.write(table{cache + "bad_7_all.deb": "theirs", cache + "sm-agent-0/bad_7_all.deb": "ours", cache + "sm-agent-0/bad_8_all.deb": "ours"})
	r.plugin.Release(t.Context(), r.call)
	if r.read(cache+"bad_8_all.deb") != "ours" {
		t.Error("the archive was not kept for the repair")
	}
	r.update("", install("lib", ""))
	r.expect("bad=1 lib=1")
	if got := r.cached(); !slices.Equal(got, []string{"bad_7_all.deb"}) || r.read(cache+"bad_7_all.deb") != "theirs" {
		t.Errorf("the cache holds %v", got)
	}
}
