package apt

import (
	"errors"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"sm-agent/plugins"
)

func TestBatchUpgradeDowngradeAndAutoremove(t *testing.T) {
	t.Parallel()
	r := newRig(t,
		deb{Name: "app", Version: "1.0", Depends: "lib", Files: table{"etc/app.conf": "one"}},
		deb{Name: "app", Version: "1:2.0~rc+1", Depends: "lib", Files: table{"etc/app.conf": "two"}, Fields: table{"Recommends": "extra"}},
		deb{Name: "lib", Version: "1"}, deb{Name: "extra", Version: "1"}, deb{Name: "other", Version: "1"})
	r.expect("")
	r.apply(install("app", "1.0"), remove("absent", "3"))
	r.write(table{"etc/app.conf": "mine"})
	r.apply(install("app", "latest"))
	r.expect("app=1:2.0~rc+1 lib=1")
	if got := r.read("etc/app.conf"); got != "mine" {
		t.Errorf("the conffile holds %q", got)
	}
	r.apply(install("app", "1.0"))
	r.refuse("the installed version is 1.0", install("other", ""), remove("app", "1"))
	r.expect("app=1.0 lib=1")

	r.apply(install("other", ""), remove("app", "1.0"))
	r.must(r.plugin.Finalize(t.Context(), plugins.Call{Log: r, Exact: true}))
	r.expect("lib=1 other=1")
	r.prepare()
	r.apply(install("other", ""), remove("app", ""))
	r.must(r.plugin.Finalize(t.Context(), r.call))
	r.expect("lib=1 other=1") // nothing changed, so nothing was tidied
	r.apply(remove("other", "latest"))
	r.call.Allow.Removals = true
	r.must(r.plugin.Finalize(t.Context(), r.call))
	r.expect("")
	if strings.Contains(r.logged(), "$ dpkg [\"--root") {
		t.Error("a sound system was repaired")
	}
}

func TestNamesAndVersionsAreExact(t *testing.T) {
	t.Parallel()
	r := newRig(t, deb{Name: "libfoo", Version: "1.0"}, deb{Name: "g++", Version: "1+"}, deb{Name: "libfoo1.2", Version: "1"},
		deb{Name: "foo", Version: "1", Fields: table{"Provides": "virtual"}}, deb{Name: "foo-", Version: "1"})
	for _, name := range []string{"lib*", "^lib", "?essential", "~i", "task^", "./a.deb", "foo/stable", "foo=1", "foo:", "foo:all-", "a b", ""} {
		r.refuse("not a valid package name", install(name, ""))
		r.refuse("not a valid package name", remove(name, ""))
	}
	r.refuse("not a valid version", install("libfoo", "1*"))
	for _, name := range []string{"lib.oo", "libfoo+", "virtual"} {
		r.refuse(name, install(name, ""))
	}
	for _, version := range []string{"1", "1.0+", "1.0-"} {
		r.refuse(version, install("libfoo", version))
	}
	r.expect("")

	r.apply(install("g++", "1+"), install("libfoo1.2", ""), install("libfoo", ""), install("foo", ""), install("foo-", ""))
	r.refuse("libfoo-", install("libfoo-", ""))
	r.refuse("1.0-", install("libfoo", "1.0-"))
	r.apply(remove("foo", ""), remove("g++", ""), remove("lib.oo", ""))
	r.expect("foo-=1 libfoo1.2=1 libfoo=1.0")

	twice := []plugins.Change{remove("libfoo", ""), install("libfoo:all", "")}
	if err := r.plugin.ApplyAll(t.Context(), r.call, twice); !errors.Is(err, plugins.ErrNoBatch) {
		t.Errorf("a package named twice: %v", err)
	}
}

func TestFiles(t *testing.T) {
	links := t.TempDir()
	t.Setenv("TMPDIR", links)
	r := newRig(t, deb{Name: "lib", Version: "1"})
	good := r.fromFile(deb{Name: "app", Version: "1.0.1", Depends: "lib"}, "download")
	for _, wrong := range []plugins.Change{install("ap", ""), install("app", "1.0")} {
		wrong.File = good.File
		r.refuse(`holds "app" version "1.0.1"`, wrong)
	}
	junk := install("app", "")
	junk.File = r.root + "/etc/apt/sources.list"
	r.refuse("not a Debian format archive", junk)
	r.expect("")

	r.apply(good, r.fromFile(deb{Name: "odd", Version: "1"}, "a b=%3a[1].deb"), r.fromFile(deb{Name: "plain", Version: "1"}, "p.deb"))
	r.apply(good)
	r.expect("app=1.0.1 lib=1 odd=1 plain=1")
	if left, _ := filepath.Glob(links + "/sm-agent*"); len(left) > 0 {
		t.Errorf("left over: %v", left)
	}
}

func TestRepositoryDoesNotReplaceAFile(t *testing.T) {
	t.Parallel()
	build := func(content string) deb { return deb{Name: "app", Version: "1", Files: table{"opt/app": content}} }
	size := func(pkg deb) int {
		content, _ := pkg.Deb() // the rig meets the same error
		return len(content)
	}
	theirs := build("theirs")
	r := newRig(t, theirs)
	var twin, other deb
	for i := range 200 {
		if pkg := build(strconv.Itoa(i * i * i * i)); size(pkg) == size(theirs) {
			twin = pkg
		} else {
			other = pkg
		}
	}
	r.refuse("in place of the file", r.fromFile(twin, "twin.deb"))
	for _, pkg := range []deb{theirs, other} {
		r.apply(r.fromFile(pkg, "app.deb"))
		if got := r.read("opt/app"); got != pkg.Files["opt/app"] {
			t.Errorf("the package holds %q, and %q is installed", pkg.Files["opt/app"], got)
		}
		r.apply(remove("app", ""))
	}
}

func TestServerThatIsDown(t *testing.T) {
	t.Parallel()
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	defer server.Close()
	r := newRig(t)
	r.write(table{"etc/apt/sources.list": "deb [trusted=yes] " + server.URL + " ./\n"})
	s, err := r.plugin.openToChange(t.Context(), r.call)
	r.must(err)
	s.aptOptions = append(s.aptOptions, "-o", "Acquire::Retries=0", "-o", "Acquire::http::Proxy=DIRECT")
	s.update(t.Context())
	r.refuse("could not be refreshed: E: Failed to fetch "+server.URL, install("app", ""))
}

func TestOffline(t *testing.T) {
	t.Parallel()
	r := newRig(t, deb{Name: "old", Version: "1"})
	r.apply(install("old", ""))
	r.must(os.RemoveAll(r.dir + "/repository"))
	r.prepare()
	r.apply(r.fromFile(deb{Name: "app", Version: "1"}, "app.deb"), remove("old", ""))
	r.expect("app=1")
	r.refuse("could not be refreshed", install("new", ""))
}

func TestErrorsNameTheCause(t *testing.T) {
	t.Parallel()
	r := newRig(t, deb{Name: "needy", Version: "1", Depends: "missing (>= 2)"},
		deb{Name: "faulty", Version: "1", Scripts: table{"postinst": "echo no licence key >&2; exit 3"}})
	r.refuse("needy : Depends: missing (>= 2)", install("needy", ""))
	r.refuse("no licence key\ndpkg: error processing package faulty", install("faulty", ""))
	r.expect("")
	r.prepare() // the repair fails, which must not stop the removal
	r.apply(remove("faulty", ""))
	if status := r.read("var/lib/dpkg/status"); strings.Contains(status, "half-configured") {
		t.Errorf("still broken:\n%s", status)
	}
}

func TestProtectedPackagesStay(t *testing.T) {
	t.Parallel()
	r := newRig(t, deb{Name: "sm-agent", Version: "1", Depends: "lib"}, deb{Name: "lib", Version: "1"},
		deb{Name: "bundle", Version: "1", Depends: "sm-agent"}, deb{Name: "base", Version: "1", Essential: true},
		deb{Name: "starter", Version: "1", Files: table{"sbin/init": ""}},
		deb{Name: "rival", Version: "1", Fields: table{"Conflicts": "sm-agent"}},
		deb{Name: "usurper", Version: "1", Fields: table{"Conflicts": "base", "Replaces": "base"}})
	r.apply(install("bundle", ""), install("base", ""), install("starter", ""))
	r.refuse("would remove sm-agent", remove("lib", ""))
	r.refuse("would remove sm-agent", install("rival", ""))
	r.refuse("base", install("usurper", ""))
	r.refuse("would remove base", remove("base", ""))
	r.refuse("would remove starter", remove("starter", ""))
	r.apply(remove("bundle", ""))
	r.must(r.plugin.Finalize(t.Context(), r.call))
	r.expect("base=1 lib=1 sm-agent=1 starter=1")
	r.apply(remove("sm-agent", ""))
	r.expect("base=1 lib=1 starter=1")
}

func TestStatesAndArchitectures(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.dpkg("--add-architecture", "m68k")
	same := table{"Multi-Arch": "same"}
	foreign := r.fromFile(deb{Name: "lib", Version: "1", Architecture: "m68k", Fields: same}, "foreign.deb")
	r.refuse(`holds "lib:m68k"`, foreign)
	foreign.Name = "lib:m68k"
	changes := []plugins.Change{foreign, r.fromFile(deb{Name: "lib", Version: "1", Architecture: r.plugin.native, Fields: same}, "native.deb")}
	for _, name := range []string{"held", "doomed", "gone", "torn"} {
		changes = append(changes, r.fromFile(deb{Name: name, Version: "1"}, name+".deb"))
	}
	r.apply(changes...)
	r.expect("doomed=1 gone=1 held=1 lib:m68k=1 lib=1 torn=1")
	r.apply(remove("lib:m68k", "1"))
	r.setStatus("held", "hold ok installed")
	r.refuse("Held packages", remove("held", ""))
	r.setStatus("doomed", "deinstall ok installed")
	r.setStatus("gone", "deinstall ok config-files")
	r.setStatus("torn", "install reinstreq half-installed")
	r.expect("doomed=1 held=1 lib=1")
}

func TestNeeded(t *testing.T) {
	t.Parallel()
	present := []deb{
		{Name: "base", Essential: true, Fields: table{"Pre-Depends": "early (>= 1)"}}, {Name: "early"},
		{Name: "guarded", Fields: table{"Protected": "yes"}}, {Name: "required", Fields: table{"Priority": "required"}},
		{Name: "apt"}, {Name: "held"}, {Name: "starter", Files: table{"sbin/init": ""}},
		{Name: "sm-agent", Depends: "absent | mailer"}, {Name: "postie", Fields: table{"Provides": "mailer"}},
		{Name: "kept", Depends: "kept-lib"}, {Name: "kept-lib"}, {Name: "deep"}, {Name: "next-lib"},
		{Name: "spare", Depends: "spare-lib"}, {Name: "spare-lib"},
	}
	var changes []plugins.Change
	for i := range present {
		present[i].Version = "1"
		changes = append(changes, install(present[i].Name, "1"))
	}
	r := newRig(t, append(present, deb{Name: "new", Version: "1", Depends: "middle"},
		deb{Name: "middle", Version: "1", Depends: "deep"}, deb{Name: "kept", Version: "2", Depends: "next-lib"})...)
	r.apply(changes...)
	r.setStatus("held", "hold ok installed")

	const system = "apt base early guarded held postie required sm-agent starter"
	for extra, wanted := range map[string][]plugins.Change{
		"":                            {install("unknown", ""), install("spare*", "")},
		"kept kept-lib":               {install("kept", "1")},
		"deep kept kept-lib next-lib": {install("kept", "2"), install("new", "")},
	} {
		needed, err := r.plugin.Needed(t.Context(), r.call, wanted)
		r.must(err)
		want := slices.Sorted(strings.FieldsSeq(system + " " + extra))
		if got := slices.Sorted(maps.Keys(needed)); !slices.Equal(got, want) {
			t.Errorf("%v needs %v, want %v", wanted, got, want)
		}
	}
}

func TestListDoesNotAllocatePerModule(t *testing.T) {
	const modules = 2000
	r := newRig(t)
	var status strings.Builder
	for i := range modules {
		name := "p" + strings.Repeat("a", i/50) + "-" + strings.Repeat("b", i%50+1)
		status.WriteString(deb{Name: name, Version: "1", Fields: table{"Status": "install ok installed"}}.Control() + "\n")
	}
	r.write(table{"var/lib/dpkg/status": status.String()})
	var count int
	allocations := testing.AllocsPerRun(1, func() {
		count = 0
		r.must(r.plugin.List(t.Context(), r.call, func(_, _ []byte) error { count++; return nil }))
	})
	if count != modules || allocations > modules/4 {
		t.Errorf("%v allocations for %d modules", allocations, count)
	}
}

func TestVeryLongControlField(t *testing.T) {
	t.Parallel()
	wide := deb{Name: "wide", Version: "1", Depends: strings.Repeat("absent | ", 3000) + "lib"}
	r := newRig(t, wide, deb{Name: "lib", Version: "1"})
	r.apply(install("lib", ""), install("wide", ""))
	needed, err := r.plugin.Needed(t.Context(), r.call, []plugins.Change{install("wide", "")})
	if err != nil || !needed["lib"] {
		t.Errorf("needed: %v, %v", needed, err)
	}
}
