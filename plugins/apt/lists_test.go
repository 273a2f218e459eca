package apt

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"sm-agent/internal/debtest"
	"sm-agent/plugins"
)

// serve makes the rig's repository an HTTP server, which answers with the returned status unless that is 0.
func (r *rig) serve() *atomic.Int32 {
	var status atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if code := int(status.Load()); code != 0 {
			w.WriteHeader(code)
			return
		}
		request.Header.Del("If-Modified-Since") // a file can change within a second
		request.Header.Del("Range")
		http.FileServer(http.Dir(r.dir+"/repository")).ServeHTTP(w, request)
	}))
	r.Cleanup(server.Close)
	r.write(table{"etc/apt/sources.list": "deb [trusted=yes] " + server.URL + " ./\n"})
	return &status
}

// release publishes packages under an origin.
func (r *rig) release(origin string, packages ...deb) {
	dir := r.dir + "/repository"
	r.must(debtest.WriteRepository(dir, packages...))
	index, err := os.ReadFile(dir + "/Packages")
	r.must(err)
	r.must(debtest.WriteFiles(dir, table{"Release": fmt.Sprintf("Origin: %s\nDate: Sat, 01 Jan 2022 00:00:00 UTC\nSHA256:\n %x %d Packages\n",
		origin, sha256.Sum256(index), len(index))}))
}

func TestRefusedListsFailWhatDependsOnThem(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	status := r.serve()
	r.release("Acme", deb{Name: "app", Version: "1"})
	r.update("", install("app", ""))
	r.release("Other", deb{Name: "app", Version: "2"})
	r.update("failed|changed its 'Origin' value", install("app", "latest"))
	r.update("", install("app", "1"), r.fromFile(deb{Name: "fix", Version: "1"}, "fix.deb"))
	r.update("", remove("fix", ""))
	r.call.Allow.OldLists = true
	r.update("old package lists were used|Origin", install("app", "latest"))
	r.call.Allow.OldLists = false
	status.Store(http.StatusForbidden)
	r.update("failed|403", install("app", "latest"))
	status.Store(http.StatusServiceUnavailable)
	r.update("old package lists were used|503", install("app", "latest"))
}

func TestCausesOfAFailedRefresh(t *testing.T) {
	const failed = "E: Some index files failed to download.\n"
	for output, want := range map[string]bool{
		"Err:1 http://a ./ InRelease\n  Could not connect to a:80 (::1). - connect (111: Connection refused)\n" + failed: true,
		"Err:1 http://a ./ InRelease\n  Temporary failure resolving 'a'\nE: Failed to fetch http://a\n" + failed:         true,
		"Err:1 http://a ./ InRelease\n  The following signatures were invalid: EXPKEYSIG 1\n" + failed:                   false,
		"Err:1 https://a ./ InRelease\n  Certificate verification failed: The certificate is NOT trusted.\n":             false,
		"Err:1 http://a ./ InRelease\n  Connection failed\nE: Release file for http://b/InRelease is expired\n":          false,
		"E: Malformed entry 1 in list file /etc/apt/sources.list (Suite)\n":                                              false,
	} {
		var causes refreshErrors
		for line := range strings.SplitSeq(output, "\n") {
			causes.line(line)
		}
		if got := causes.unreachable && !causes.refused; got != want {
			t.Errorf("%q: unreachable is %v", output, got)
		}
	}
}

func TestPackageThatAddsASource(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	source := func(name string) plugins.Change {
		r.must(debtest.WriteRepository(r.dir+"/"+name, deb{Name: name, Version: "1"}))
		files := table{"etc/apt/sources.list.d/" + name + ".list": "deb [trusted=yes] file:" + r.dir + "/" + name + " ./\n"}
		return r.fromFile(deb{Name: name + "-source", Version: "1", Files: files}, name+".deb")
	}
	r.updateGroups("", []plugins.Change{source("one")}, []plugins.Change{install("one", "")})
	r.update("", source("two"), install("two", ""))
	r.expect("one-source=1 one=1 two-source=1 two=1")
}

func TestDownloadsAreFetchedBeforehandAndDeleted(t *testing.T) {
	t.Parallel()
	packages := []deb{{Name: "later", Version: "1", Depends: "lib"}, {Name: "lib", Version: "1"}}
	for version := range 5 {
		packages = append(packages, deb{Name: "app", Version: strconv.Itoa(version)})
	}
	r := newRig(t, packages...)
	status := r.serve()
	r.write(table{"var/cache/apt/archives/theirs_1_all.deb": "", "var/log/dpkg.log": strings.Repeat("\n", maxLog+1)})
	waiting := plugins.Call{Log: r, Operation: 100, Changes: []plugins.Change{install("later", ""), install("unknown", "")}}
	if err := r.plugin.Prefetch(t.Context(), waiting); err == nil {
		t.Error("an unknown package was fetched")
	}
	r.expect("")
	for version := range 5 {
		r.update("", install("app", strconv.Itoa(version)))
	}
	status.Store(http.StatusServiceUnavailable)
	r.call.Operation = waiting.Operation - 1
	r.update("old package lists were used", install("later", ""))
	r.expect("app=4 later=1 lib=1")
	if got := r.cached(); !slices.Equal(got, []string{"theirs_1_all.deb"}) {
		t.Errorf("the cache holds %v", got)
	}
	if size := len(r.read("var/log/dpkg.log")); size > maxLog {
		t.Errorf("dpkg's log has %d bytes", size)
	}
}
