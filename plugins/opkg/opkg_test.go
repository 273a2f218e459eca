package opkg

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"sm-agent/plugins"
)

func TestInstallAndRemove(t *testing.T) {
	t.Parallel()
	r := newRig(t, ipk{Name: "app", Version: "1:1.0-r0", Depends: "libstdc++6"}, ipk{Name: "libstdc++6", Version: "1"},
		ipk{Name: "other", Version: "1"}, ipk{Name: "needy", Version: "1", Depends: "missing"})
	r.expect("")
	r.apply(install("app", "1:1.0-r0"), remove("absent", "3"))
	r.apply(install("app", "latest"))
	r.refuse("the installed version is 1:1.0-r0", install("other", ""), remove("app", "1.0"))
	r.refuse("app depends on it", remove("libstdc++6", ""))
	r.refuse("missing", install("needy", ""))
	r.expect("app=1:1.0-r0 libstdc++6=1")
	r.apply(remove("libstdc++6", ""), remove("app", "1:1.0-r0"), install("other", ""))
	r.expect("other=1")
	twice := []plugins.Change{remove("other", ""), install("other", "")}
	if err := r.plugin.ApplyAll(t.Context(), r.call, twice); !errors.Is(err, plugins.ErrNoBatch) {
		t.Errorf("a package named twice: %v", err)
	}
}

func TestNamesAndVersionsAreExact(t *testing.T) {
	t.Parallel()
	r := newRig(t, ipk{Name: "app", Version: "1.0", Fields: table{"Provides": "virtual"}}, ipk{Name: "app", Version: "2.0"})
	for _, name := range []string{"a*", "ap?", "[a]pp", "app>=1", "file://app", `a\pp`, ""} {
		r.refuse("not a valid package name", install(name, ""))
		r.refuse("not a valid package name", remove(name, ""))
	}
	r.refuse("as that of a file", install("app.ipk", ""))
	r.refuse("not a valid version", install("app", "1*"))
	r.refuse("exactly app 1", install("app", "1"))
	r.refuse("exactly virtual", install("virtual", ""))
	if !r.yocto {
		r.refuse("cannot choose", install("app", "1.0"))
	}
	r.expect("")
	r.apply(install("app", ""))
	r.expect("app=2.0")
	if r.yocto {
		r.apply(install("app", "1.0"))
		r.expect("app=1.0")
	}
}

func TestFilesWhileOffline(t *testing.T) {
	links := t.TempDir()
	t.Setenv("TMPDIR", links)
	r := newRig(t)
	r.must(os.RemoveAll(r.dir + "/feed"))
	r.must(r.plugin.Prepare(t.Context(), r.call))
	r.refuse("could not be refreshed", install("app", ""))
	good := r.fromFile(ipk{Name: "app", Version: "1.0.1"})
	for _, wrong := range []plugins.Change{install("ap", ""), install("app", "1.0")} {
		wrong.File = good.File
		r.refuse(`holds "app" version "1.0.1"`, wrong)
	}
	r.apply(good)
	r.apply(good)
	r.expect("app=1.0.1")
	r.apply(r.fromFile(ipk{Name: "app", Version: "0.9"}))
	r.expect("app=0.9")
	if left, _ := filepath.Glob(links + "/sm-agent*"); len(left) > 0 {
		t.Errorf("left over: %v", left)
	}
}

func TestReadIPK(t *testing.T) {
	file := t.TempDir() + "/file"
	read := func(content []byte) string {
		if err := os.WriteFile(file, content, 0o644); err != nil {
			t.Fatal(err)
		}
		pkg, err := readIPK(file)
		if err != nil {
			return "error"
		}
		return pkg.Name + " " + pkg.Version
	}
	yocto, err := ipk{Name: "app", Version: "1"}.Deb()
	if err != nil {
		t.Fatal(err)
	}
	for _, content := range [][]byte{yocto, openWrtIPK(t, "Version: 1\nPackage: app\nDescription: a\n Package: b", nil)} {
		if got := read(content); got != "app 1" {
			t.Errorf("got %q", got)
		}
		for n := range content {
			if got := read(content[:n]); got != "error" && got != "app 1" {
				t.Errorf("cut to %d bytes: got %q", n, got)
			}
		}
	}
	for _, content := range [][]byte{nil, []byte("<html>"), openWrtIPK(t, "Version: 1\n", nil)} {
		if got := read(content); got != "error" {
			t.Errorf("%q: got %q", content, got)
		}
	}
}

func TestProtectedAndHeldPackagesStay(t *testing.T) {
	t.Parallel()
	r := newRig(t, ipk{Name: "sm-agent", Version: "1", Depends: "lib"}, ipk{Name: "lib", Version: "1"},
		ipk{Name: "bundle", Version: "1", Depends: "sm-agent"}, ipk{Name: "held", Version: "1"},
		ipk{Name: "base", Version: "1", Essential: true})
	r.apply(install("bundle", ""), install("base", ""), install("held", ""))
	r.offer(ipk{Name: "carrier", Version: "1", Depends: "rival"}, ipk{Name: "sm-agent", Version: "2"},
		ipk{Name: "rival", Version: "1", Fields: table{"Conflicts": "sm-agent", "Replaces": "sm-agent"}})
	r.refuse("would remove sm-agent", install("sm-agent", ""))
	r.must(r.plugin.change(t.Context(), r.call, "flag", "hold", "held"))
	r.refuse("on hold", remove("held", ""))
	r.refuse("on hold", r.fromFile(ipk{Name: "held", Version: "2"}))
	r.refuse("sm-agent depends on it", remove("lib", ""))
	r.refuse("would remove base", remove("base", ""))
	r.refuse("would remove sm-agent", install("carrier", ""))
	r.refuse("would remove sm-agent", r.fromFile(ipk{Name: "bundle", Version: "2"}))
	r.apply(remove("bundle", ""))
	r.expect("base=1 held=1 lib=1 sm-agent=1")
	r.apply(remove("sm-agent", ""))
	r.expect("base=1 held=1 lib=1")
}

func TestUpgradeOrphansNothingProtected(t *testing.T) {
	t.Parallel()
	for _, field := range []string{"Depends", "Recommends"} {
		bundle := ipk{Name: "bundle", Version: "1", Fields: table{field: "sm-agent"}}
		r := newRig(t, bundle, ipk{Name: "sm-agent", Version: "1"})
		r.apply(install("bundle", ""))
		r.apply(r.fromFile(ipk{Name: "sm-agent", Version: "2"})) // which flags it as the user's
		r.offer(ipk{Name: "bundle", Version: "2"}, ipk{Name: "app", Version: "1", Depends: "bundle (>= 2)"})
		r.refuse("would remove sm-agent", install("bundle", ""))
		r.refuse("would remove sm-agent", install("app", ""))
		bundle.Version = "3"
		r.apply(r.fromFile(bundle))
		r.expect("bundle=3 sm-agent=2")
	}
}

func TestNeeded(t *testing.T) {
	t.Parallel()
	present := []ipk{
		{Name: "early"}, {Name: "base", Essential: true, Depends: "early (>= 1)"}, {Name: "busybox"}, {Name: "held"},
		{Name: "postie", Fields: table{"Provides": "mailer"}}, {Name: "sm-agent", Depends: "mailer"},
		{Name: "deep"}, {Name: "spare"},
	}
	var changes []plugins.Change
	for i := range present {
		present[i].Version = "1"
		changes = append(changes, install(present[i].Name, ""))
	}
	r := newRig(t, append(present, ipk{Name: "new", Version: "1", Depends: "middle"},
		ipk{Name: "middle", Version: "1", Depends: strings.Repeat("kernel-module-with-a-long-name, ", 700) + "deep"})...)
	r.apply(changes...)
	r.must(r.plugin.change(t.Context(), r.call, "flag", "hold", "held"))
	needed, err := r.plugin.Needed(t.Context(), r.call, []plugins.Change{install("new", ""), install("spar*", "")})
	r.must(err)
	if got := strings.Join(slices.Sorted(maps.Keys(needed)), " "); got != "base busybox deep early held postie sm-agent" {
		t.Errorf("needed: %s", got)
	}
}

func TestPrepareConfiguresWhatIsUnpacked(t *testing.T) {
	r := newRig(t, ipk{Name: "app", Version: "1"})
	r.apply(install("app", ""))
	installed, err := r.plugin.installed(t.Context(), r.call)
	r.must(err)
	// The plugin takes the root for this system, while opkg stays within it.
	inner, err := exec.LookPath("opkg")
	r.must(err)
	r.must(os.WriteFile(r.dir+"/opkg", fmt.Appendf(nil, "#!/bin/sh\nexec '%s' --offline-root '%s' \"$@\"\n", inner, r.root), 0o755))
	t.Setenv("PATH", r.dir+":"+os.Getenv("PATH"))
	r.must(New("/").Prepare(t.Context(), r.call))
	if ran := strings.Contains(r.logged(), `["configure"]`); ran != (installed["app"].State == "unpacked") {
		t.Errorf("app is %s, and configure ran: %v", installed["app"].State, ran)
	}
}

func TestWaitsForTheLock(t *testing.T) {
	t.Parallel()
	r := newRig(t, ipk{Name: "app", Version: "1"})
	lock, err := os.Create(r.root + lockPath)
	r.must(err)
	r.must(syscall.FcntlFlock(lock.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_WRLCK}))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- r.plugin.Prepare(ctx, r.call) }()
	for !strings.Contains(r.logged(), "Could not lock") && ctx.Err() == nil {
		time.Sleep(10 * time.Millisecond)
	}
	lock.Close()
	r.must(<-done)
	r.must(r.plugin.lists.Err)
}

// A read-only file system has this effect too.
func TestLockThatCannotBeMadeIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	r := newRig(t, ipk{Name: "app", Version: "1"})
	r.must(os.RemoveAll(r.root + lockPath))
	r.must(os.Mkdir(r.root+lockPath, 0o755))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if err := r.plugin.Apply(ctx, r.call, install("app", "")); err == nil || !strings.Contains(err.Error(), "Could not create lock file") {
		t.Errorf("got %v", err)
	}
}
