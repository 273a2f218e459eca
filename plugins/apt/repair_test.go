package apt

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"sm-agent/internal/proc"
)

func TestWaitsForLocks(t *testing.T) {
	t.Parallel()
	r := newRig(t, deb{Name: "app", Version: "1"})
	for _, lock := range []string{"/var/lib/apt/lists/lock", "/var/lib/dpkg/lock-frontend"} {
		file, err := os.OpenFile(r.root+lock, os.O_RDWR|os.O_CREATE, 0o640)
		r.must(err)
		// Unlike F_SETLK, this lock also holds against the process that takes it.
		const setOpenFileLock = 37
		r.must(syscall.FcntlFlock(file.Fd(), setOpenFileLock, &syscall.Flock_t{Type: syscall.F_WRLCK}))
		done := make(chan error, 1)
		go func() {
			done <- errors.Join(r.plugin.Prepare(t.Context(), r.call), r.plugin.lists.Err, r.plugin.Apply(t.Context(), r.call, install("app", "")))
		}()
		r.await("the wait", func() bool { return strings.Contains(r.logged(), "waiting for "+r.root+lock) })

		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		impatient := &plugin{root: r.root, native: "amd64"}
		if err := impatient.Prepare(ctx, r.call); err == nil || !strings.Contains(err.Error(), lock) {
			t.Errorf("at the time-out: %v", err)
		}
		cancel()
		file.Close()
		r.must(<-done)
	}
	r.expect("app=1")
}

func TestScriptThatWantsTheLock(t *testing.T) {
	t.Parallel()
	r := newRig(t, deb{Name: "app", Version: "1", Scripts: table{
		"postinst": `echo run >>"$DPKG_ROOT/runs"; dpkg --root="$DPKG_ROOT" --log=/dev/null --configure -a`,
	}})
	r.refuse(" locked by ", install("app", ""))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	r.must(r.plugin.Prepare(ctx, r.call))
	if runs := strings.Count(r.read("runs"), "run"); runs > 3 { // the install, and two steps of the repair
		t.Errorf("the script ran %d times", runs)
	}
	r.apply(remove("app", ""))
}

func TestLostLock(t *testing.T) {
	const held = "E: Could not get lock /var/lib/apt/lists/lock. It is held by process 7 (apt-get)"
	for exit, want := range map[proc.ExitError]bool{
		{Code: 100, Output: held}: true,
		{Code: 100, Output: held + "\nE: Sub-process returned an error code"}:                              false,
		{Code: 2, Output: "dpkg: error: dpkg frontend lock was locked by another process with pid 7"}:      true,
		{Code: 2, Output: "dpkg: error: dpkg frontend lock was locked by /usr/bin/apt process with pid 7"}: true,
		{Code: 2, Output: "dpkg: error: parsing file '/var/lib/dpkg/status'"}:                              false,
	} {
		if lostLock(&exit) != want {
			t.Errorf("%s: want %v", exit.Output, want)
		}
	}
}

func TestInstallOutlivesKilledAgent(t *testing.T) {
	t.Parallel()
	r := newRig(t, deb{Name: "chatty", Version: "1", Scripts: table{"postinst": `
		echo run >>"$DPKG_ROOT/started"
		while [ -e "$DPKG_ROOT/started" ] && [ ! -e "$DPKG_ROOT/killed" ]; do echo waiting; sleep 0.05; done
		i=0; while [ $((i += 1)) -lt 3000 ]; do echo "more than any pipe can hold, line $i"; echo "and $i" >&2; done
		echo yes >"$DPKG_ROOT/finished"`}})
	agent := exec.CommandContext(t.Context(), os.Args[0])
	agent.Env = append(os.Environ(), agentRoot+"="+r.root)
	r.must(agent.Start())
	r.await("the postinst", func() bool { return r.read("started") != "" })
	r.must(agent.Process.Kill())
	_ = agent.Wait() // it was killed
	r.write(table{"killed": ""})

	r.prepare()
	r.expect("chatty=1")
	if r.read("finished") == "" || r.read("started") != "run\n" {
		t.Errorf("the postinst did not run once, to its end: %q, %q", r.read("started"), r.read("finished"))
	}
}

func TestRepairAfterDpkgIsKilled(t *testing.T) {
	t.Parallel()
	// The script's parent is the dpkg that this test started.
	const once = `[ -e "$DPKG_ROOT/once" ] || { : >"$DPKG_ROOT/once"; kill -9 $PPID; }`
	for script, want := range (table{"preinst": "app=1 lib=1", "postinst": "app=1 lib=1", "prerm": "app=1 lib=1", "postrm": "lib=1"}) {
		t.Run(script, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, deb{Name: "app", Version: "1", Depends: "lib", Scripts: table{script: once}}, deb{Name: "lib", Version: "1"})
			change := install("app", "")
			if strings.HasSuffix(script, "rm") {
				r.apply(change)
				change = remove("app", "")
			}
			r.refuse("dpkg", change)
			r.prepare()
			r.expect(want)
			if strings.Contains(r.read("var/lib/dpkg/status"), "half-") {
				t.Error("a package is still half done")
			}
		})
	}
}

func TestHalfInstalledPackageWithoutArchive(t *testing.T) {
	t.Parallel()
	r := newRig(t, deb{Name: "other", Version: "1"})
	agent := r.fromFile(deb{Name: "sm-agent", Version: "1"}, "agent.deb")
	r.apply(agent, r.fromFile(deb{Name: "app", Version: "1"}, "app.deb"))
	r.setStatus("app", "install reinstreq half-installed")
	r.prepare()
	r.apply(install("other", ""))
	r.expect("other=1 sm-agent=1")

	r.setStatus("sm-agent", "install reinstreq half-installed")
	r.prepare()
	if !strings.Contains(r.read("var/lib/dpkg/status"), "Package: sm-agent") {
		t.Fatal("the repair removed the agent")
	}
	r.apply(agent)
	r.expect("other=1 sm-agent=1")
}
