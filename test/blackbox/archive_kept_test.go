package blackbox

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"sm-agent/internal/tartest"
	"sm-agent/test/rig"
)

// wantFirstReleaseSafe gives a copy of the applications to the first release, and then to this build.
func (d *appDevice) wantFirstReleaseSafe(version string) {
	t := d.t
	other := &appDevice{Device: &rig.Device{Agent: rig.NewAgent(t)}, t: t}
	other.dir = other.Agent.Dir + "/apps"
	rig.Check(t, os.MkdirAll(d.dir, 0o755))
	rig.Must(t, "cp", "-a", d.dir, other.dir)
	other.Agent.Set("archive-dir", other.dir)
	for _, binary := range []string{rig.FirstRelease(t), rig.Binary(t)} {
		other.Agent.Program = []string{binary}
		outcome := other.Agent.Run("remove", "absent", "--json")
		wantExit(t, outcome, 0)
		listed := strings.TrimPrefix(rig.ParseResponse(t, outcome.Stdout).List.String(), "archive: app=")
		want(t, "the version that is listed", listed, version)
		want(t, "what current holds", rig.ReadFile(t, other.dir+"/app/current/bin/run"), version)
	}
	kept, _ := os.Readlink(other.dir + "/app/.sm-kept") // the first release may have deleted it
	other.wantWhole(version, kept)
}

func TestArchiveTakesTurnsWithTheFirstRelease(t *testing.T) {
	d := newAppDevice(t)
	first, this := rig.FirstRelease(t), rig.Binary(t)
	run := func(binary string, code int, args ...string) {
		t.Helper()
		d.Agent.Program = []string{binary}
		wantExit(t, d.Agent.Run(args...), code)
	}
	run(this, 0, "install", "app=1", "--url", d.url+"/1")
	run(this, 0, "install", "app=2", "--url", d.url+"/2")
	run(first, 1, "install", "app=1")
	d.wantWhole("2", "1")
	run(first, 0, "install", "app=ill", "--url", d.url+"/ill", "--archive-health", "true")
	d.wantWhole("ill", "1")
	run(this, 0, "install", "app=1")
	d.wantWhole("1", "ill")
	run(first, 0, "remove", "app")
	run(this, 1, "install", "app=ill")
	d.wantWhole()
}

func TestArchiveGoesBackWithNoFile(t *testing.T) {
	d := newAppDevice(t)
	start(d.Device)
	wantSuccess(t, d.Update(1, d.app("1")), "archive: app=1")
	wantSuccess(t, d.Update(2, d.app("2")), "archive: app=2")
	wantSuccess(t, d.Update(3, rig.Installs("archive", "app=1")), "archive: app=1")
	d.wantWhole("1", "2")
	wantSuccess(t, sync(d.Device, 4, `"prune":true,`, rig.Installs("archive", "app=2")), "archive: app=2")
	wantFailure(t, d.Update(5, rig.Installs("archive", "app=0")), "needs a url", `kept is "1"`)
	wantCalls(t, d.Agent, "install 1", "install 2", "install 1", "install 2")

	d.Agent.Stop()
	wantExit(t, d.Agent.Run("install", "app=1", "--url", d.url+"/1", "--archive-keep-previous", "no"), 0)
	d.wantWhole("1")
}

// smallDisk has applications on 4 MiB, and installs them from the command line.
type smallDisk struct {
	*rig.Agent
	t    *testing.T
	disk *rig.Disk
}

func newSmallDisk(t *testing.T) smallDisk {
	t.Parallel()
	s := smallDisk{rig.NewAgent(t), t, rig.NewDisk(t, 4<<20)}
	s.Set("archive-dir", s.disk.Path+"/apps")
	return s
}

func (s smallDisk) install(module string, kibibytes int) rig.Outcome {
	rig.WriteFile(s.t, s.Dir+"/app.tar.gz", string(tartest.TarGz(s.t, tartest.File("data", 0o644, strings.Repeat("x", kibibytes<<10)))), 0o644)
	return s.Run("install", module, "--file", "app.tar.gz")
}

func (s smallDisk) wantKept(kept string) {
	s.t.Helper()
	var found []string
	for _, name := range []string{"a", "b"} {
		if dir, err := os.Readlink(s.disk.Path + "/apps/" + name + "/.sm-kept"); err == nil {
			found = append(found, name+"="+dir)
		}
	}
	want(s.t, "kept versions", strings.Join(found, " "), kept)
}

func TestArchiveKeptVersionsAreGivenUpForAnInstall(t *testing.T) {
	s := newSmallDisk(t)
	for _, module := range []string{"a=1", "a=2", "b=1", "b=2"} {
		wantExit(t, s.install(module, 800), 0)
	}
	wantExit(t, s.install("c=1", 2500), 1, "not enough free space")
	s.wantKept("a=1 b=1")
	wantExit(t, s.install("b=3", 800), 0)
	s.wantKept("a=1 b=2")
	wantExit(t, s.install("c=1", 1900), 0)
	s.wantKept("")
	wantExit(t, s.Run("install", "a=1"), 1, "needs a url")
}

func TestArchiveGoesBackOnAFullDisk(t *testing.T) {
	s := newSmallDisk(t)
	wantExit(t, s.install("a=1", 500), 0)
	wantExit(t, s.install("a=2", 500), 0)
	s.disk.Fill()
	wantExit(t, s.Run("install", "a=1"), 0)
	wantText(t, "the list", s.Run("list", "--json").Stdout, `"version":"1"`)
	s.wantKept("")
}

func TestArchiveKeptVersionIsGivenUpForADownload(t *testing.T) {
	s := newSmallDisk(t)
	s.Set("state-dir", s.disk.Path+"/state")
	s.Plugin("pkg")
	for _, module := range []string{"a=1", "a=2"} {
		s.Set("default-plugin", "archive")
		wantExit(t, s.install(module, 1200), 0)
	}
	url := serve(t, map[string]string{"/3000": strings.Repeat("x", 3000<<10), "/2000": strings.Repeat("x", 2000<<10)})
	wantExit(t, s.Run("install", "--type", "pkg", "large", "--url", url+"/3000"), 1, "not enough space")
	s.wantKept("a=1")
	wantExit(t, s.Run("install", "--type", "pkg", "large", "--url", url+"/2000"), 0)
	s.wantKept("")
}

func TestArchiveKeptVersionIsGivenUpForASelfUpdate(t *testing.T) {
	u := newUpdatable(t)
	u.Agent.Install(rig.Binary(t))
	binary := rig.Later(t, "1.3.0")
	content := rig.ReadFile(t, binary)
	// There is room for the download, and not for its copy in a slot.
	disk := rig.NewDisk(t, int64(len(content))*5/2)
	u.Agent.Set("state-dir", disk.Path+"/state")
	u.Agent.Set("archive-dir", disk.Path+"/apps")
	app := disk.Path + "/apps/app/"
	for link, version := range map[string]int{".sm-kept": 1, "current": 2} {
		rig.WriteFile(t, fmt.Sprint(app, version, "/data"), content[:len(content)*(2-version)], 0o644)
		rig.Check(t, os.Symlink(fmt.Sprint(version), app+link))
	}
	group := u.release(binary, "1.3.0")
	u.Start()
	wantSuccess(t, u.Update(1, group), "archive: app=2; pkg: base=1; sm-agent: sm-agent=1.3.0")
	wantText(t, "the log", u.Agent.Log(), `the kept version "1" of app was deleted to make room`)
}
