package blackbox

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"sm-agent/internal/tartest"
	"sm-agent/test/rig"
)

// appDevice is a device whose only type is archive. Its server has the versions
// 1, 2 and "sick", which fails to activate, and "ill", which is never healthy.
type appDevice struct {
	*rig.Device
	t        *testing.T
	dir, url string
}

func appArchive(t *testing.T, version string) string {
	return string(tartest.TarGz(t, tartest.File("bin/run", 0o755, version)))
}

func newAppDevice(t *testing.T) *appDevice {
	t.Helper()
	t.Parallel()
	files := map[string]string{}
	for _, version := range []string{"1", "2", "sick", "ill"} {
		files["/"+version] = appArchive(t, version)
	}
	d := &appDevice{Device: rig.NewDevice(t), t: t, url: serve(t, files)}
	d.dir = d.Agent.Dir + "/apps"
	rig.WriteFile(t, d.Agent.Dir+"/activate", "#!/bin/sh\n"+
		`echo "$SM_APP_ACTION $SM_APP_VERSION" >>"$HOME/calls"; test "$SM_APP_VERSION" != sick`, 0o755)
	d.Agent.Set("archive-dir", d.dir)
	d.Agent.Set("archive-activate", d.Agent.Dir+"/activate")
	d.Agent.Set("archive-health", `sh -c 'if grep ill bin/run; then exit 1; fi'`)
	return d
}

func (d *appDevice) app(version string) rig.Group {
	return fromURL("archive", "app="+version, d.url+"/"+version)
}

// wantWhole checks that there is nothing but these whole versions: the current one, and then the kept one.
func (d *appDevice) wantWhole(versions ...string) {
	d.t.Helper()
	var files []string
	for i, version := range versions {
		link := [...]string{"app/current", "app/.sm-kept"}[i]
		if dir, _ := os.Readlink(d.dir + "/" + link); version != "" {
			files = append(files, "app/ 755", "app/"+dir+"/ 755", "app/"+dir+"/bin/ 755", "app/"+dir+"/bin/run 755 "+version, link+" -> "+dir)
		}
	}
	rig.Check(d.t, os.MkdirAll(d.dir, 0o755))
	found := slices.Sorted(strings.SplitSeq(tartest.Describe(d.t, d.dir), "\n"))
	slices.Sort(files)
	want(d.t, "files", strings.Join(found, "\n"), strings.Join(slices.Compact(files), "\n"))
}

func TestArchiveLifeCycle(t *testing.T) {
	d := newAppDevice(t)
	start(d.Device)
	wantSuccess(t, d.Update(1, d.app("1")), "archive: app=1")
	wantSuccess(t, d.Update(2, d.app("2")), "archive: app=2")
	d.wantWhole("2", "1")
	wantText(t, "the list of a second process", d.Agent.Run("list").Stdout, "app", "2")
	wantSuccess(t, sync(d.Device, 3, "", d.app("2")), "archive: app=2")
	wantSuccess(t, sync(d.Device, 4, `"prune":true,`, fromURL("archive", "org/b=1:1", d.url+"/1")), "archive: org/b=1:1")
	wantSuccess(t, d.Update(5, rig.Modules("default", "remove org/b", "remove absent")), "")
	d.wantWhole("")
	wantCalls(t, d.Agent, "install 1", "install 2", "install 1:1", "remove 2", "remove 1:1")
}

func TestArchiveThatIsNotHealthy(t *testing.T) {
	d := newAppDevice(t)
	d.preinstall()
	d.Agent.Set("archive-health-timeout", "300ms")
	d.Start()
	r := d.Update(1, d.app("ill"))
	wantFailure(t, r, "archive-health-timeout", `switched back to version "1"`)
	want(t, "list", r.List.String(), "archive: app=1")
	d.wantWhole("1")
	wantCalls(t, d.Agent, "install ill", "restore 1")
}

func TestArchiveOnAFullDisk(t *testing.T) {
	d := newAppDevice(t)
	disk := rig.NewDisk(t, 1<<20)
	d.dir = disk.Path + "/apps"
	d.Agent.Set("archive-dir", d.dir)
	d.Start()
	wantSuccess(t, d.Update(1, d.app("1")), "archive: app=1")
	disk.Fill()
	wantFailure(t, d.Update(2, d.app("2")), "not enough free space")
	d.wantWhole("1")
	wantSuccess(t, d.Update(3, rig.Modules("archive", "remove app")), "")
}

// Root may write in a read-only directory, so it would not see these faults.
func TestArchiveWithReadOnlyDirectoriesAsAUser(t *testing.T) {
	t.Parallel()
	agent := rig.NewAgent(t)
	agent.Set("archive-dir", agent.Dir+"/apps")
	file := agent.Dir + "/app.tar.gz"
	rig.WriteFile(t, file, string(tartest.TarGz(t,
		tartest.Dir("ro/", 0o555), tartest.Dir("ro/shut/", 0), tartest.File("ro/shut/f", 0, "f"), tartest.HardLink("ro/f", "ro/shut/f"))), 0o644)
	for _, args := range [][]string{{"install", "app=1", "--file", file}, {"install", "app=2", "--file", file}, {"remove", "app=2"}} {
		cmd := agent.Command(args...)
		cmd.SysProcAttr = &syscall.SysProcAttr{
			Cloneflags:  syscall.CLONE_NEWUSER,
			UidMappings: []syscall.SysProcIDMap{{ContainerID: 1000, HostID: os.Getuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{ContainerID: 1000, HostID: os.Getgid(), Size: 1}},
		}
		if outcome := rig.Finish(t, cmd); outcome.Code != 0 {
			t.Fatalf("%q: %s", args, outcome.Output())
		}
	}
	want(t, "files", tartest.Describe(t, agent.Dir+"/apps"), "")
}

// preinstall lays out version 1 as an image would.
func (d *appDevice) preinstall() {
	rig.WriteFile(d.t, d.dir+"/app/1/bin/run", "1", 0o755)
	rig.Check(d.t, os.Symlink("1", d.dir+"/app/current"))
}

// keep lays out a kept version.
func (d *appDevice) keep(version string) {
	rig.WriteFile(d.t, d.dir+"/app/"+version+"/bin/run", version, 0o755)
	rig.Check(d.t, os.Symlink(version, d.dir+"/app/.sm-kept"))
}

// traced carries out update 7, and returns the steps that are the plugin's. It
// kills the agent at the given one of those.
func (d *appDevice) traced(group rig.Group, killAt int) []rig.Step {
	ours := func(s rig.Step) bool { return s.Call == rig.Fork || strings.HasPrefix(s.Path, d.dir) }
	var count atomic.Int64
	trace := d.Agent.StartTraced(func(s rig.Step) rig.Verdict {
		if ours(s) && count.Add(1) == int64(killAt) {
			return rig.Kill
		}
		return rig.Proceed
	})
	d.WaitUp()
	d.Send(rig.Update, rig.UpdateRequest(7, group))
	if killAt == 0 {
		d.Final(rig.Update, 7)
	} else {
		want(d.t, "exit status of the killed agent", d.Agent.Wait(), -1)
	}
	return slices.DeleteFunc(slices.Clone(trace.Steps()), func(s rig.Step) bool { return !ours(s) })
}

func TestArchiveIsDurableBeforeItIsActedOn(t *testing.T) {
	d := newAppDevice(t)
	d.preinstall()
	var steps []string
	for _, s := range d.traced(d.app("2"), 0) {
		steps = append(steps, fmt.Sprint(s.Call, " ", filepath.Base(s.Path)))
	}
	slices.Sort(steps[1:3]) // directories are synced in any order
	order := []string{
		"fsync run", "fsync .sm-work", "fsync bin", "fsync app", "rename .sm-work", "fsync app", "rename .sm-next", "fsync app",
		"fork activate", "fork sh", "unlink .sm-trial", "fsync app", "rename .sm-previous", "fsync app",
	}
	want(t, "steps", steps[:min(len(order), len(steps))], order)
}

func TestArchiveKilledAtEachStep(t *testing.T) {
	t.Parallel()
	// old and proven are the current version and the kept one, before and after the change.
	for name, c := range map[string]struct{ old, asked, proven string }{
		"first install":       {"", "1", "1"},
		"upgrade":             {"1 0", "2", "2 1"},
		"failed upgrade":      {"1 0", "sick", "1 0"},
		"to the kept version": {"1 0", "0", "0 1"},
		"removal":             {"1 0", "", ""},
	} {
		run := func(t *testing.T, killAt int) (*appDevice, []rig.Step) {
			d := newAppDevice(t)
			if c.old != "" {
				d.preinstall()
				d.keep("0")
			}
			switch c.asked {
			case "":
				return d, d.traced(rig.Modules("archive", "remove app"), killAt)
			case "0":
				return d, d.traced(rig.Installs("archive", "app=0"), killAt)
			}
			return d, d.traced(d.app(c.asked), killAt)
		}
		t.Run(name, func(t *testing.T) {
			_, steps := run(t, 0)
			// The one step that decides: up to it the old version stays.
			decides := slices.IndexFunc(steps, func(s rig.Step) bool {
				return s.Call == rig.Unlink && filepath.Base(s.Path) == ".sm-trial" || filepath.Base(s.To) == ".sm-previous"
			})
			for i, step := range steps {
				t.Run(fmt.Sprint(i+1, " ", step.Call, " ", filepath.Base(step.Path)), func(t *testing.T) {
					d, _ := run(t, i+1)
					versions := c.proven
					if i <= decides {
						versions = c.old
					}
					current, kept, _ := strings.Cut(versions, " ")
					if step.Call != rig.Fsync { // the next step finds the same files
						d.wantFirstReleaseSafe(current)
					}
					d.wantRecovery(current, kept)
				})
			}
		})
	}
}

// wantRecovery starts a killed agent, and checks that it ends with these versions.
func (d *appDevice) wantRecovery(version, kept string) {
	t, list := d.t, ""
	if version != "" {
		list = "archive: app=" + version
	}
	if dir, err := os.Readlink(d.dir + "/app/current"); err == nil {
		want(t, "what current holds after the kill", rig.ReadFile(t, d.dir+"/app/current/bin/run"), dir)
	}
	d.Start()
	r := d.Final(rig.Update, 7)
	wantFailure(t, r, "interrupted")
	want(t, "list", r.List.String(), list)
	wantSuccess(t, d.Update(8, rig.Modules("archive", "remove absent")), list)
	d.wantWhole(version, kept)
	if calls := d.Agent.Calls(); len(calls) > 0 {
		action, last, _ := strings.Cut(calls[len(calls)-1], " ")
		if action == "remove" {
			last = ""
		}
		want(t, "the version that was activated last", last, version)
	}
}
