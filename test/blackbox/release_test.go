package blackbox

import (
	"debug/buildinfo"
	"debug/elf"
	"os/exec"
	"slices"
	"testing"
	"time"

	"sm-agent/test/rig"
)

// The tests whose names begin with TestRelease are about the released files.

func TestReleaseRunsOnARM(t *testing.T) {
	t.Parallel()
	for target, emulator := range map[string][]string{
		"armv6": {"qemu-arm-static", "-cpu", "arm1176"},
		"armv7": {"qemu-arm-static", "-cpu", "cortex-a7"},
		"arm64": {"qemu-aarch64-static", "-cpu", "cortex-a53"},
	} {
		t.Run(target, func(t *testing.T) {
			t.Parallel()
			binary := rig.Release(t, target)
			d := rig.NewDevice(t)
			plugin := d.Agent.Plugin("pkg", "base=1")
			d.Agent.Program = append(emulator, binary)
			// Neither this time-out nor the id below fits in 32 bits.
			notify := d.Agent.Notify(2 * time.Hour)
			d.Start()
			notify.Wait("READY=1")
			url := serve(t, map[string]string{"/a": "content"}) + "/a"
			wantSuccess(t, d.Update(1, fromURL("pkg", "a=1", url), rig.Modules("pkg", "remove base")), "pkg: a=1")
			want(t, "the file", plugin.File("file"), "content")
			wantSuccess(t, d.Ask(rig.List, "9007199254740993", `{"id":9007199254740993}`), "pkg: a=1")

			installing(d, plugin, 2, "b=1")
			d.Agent.Kill()
			d.Start()
			wantFailure(t, d.Final(rig.Update, 2), "interrupted")
			d.Agent.Stop()
			wantNoText(t, "the log", d.Agent.Log(), "WATCHDOG")
		})
	}
}

func TestReleaseFiles(t *testing.T) {
	t.Parallel()
	check := exec.Command("sha256sum", "--check", "SHA256SUMS")
	check.Dir = rig.Dist(t)
	sums := rig.Finish(t, check)
	for _, target := range rig.Targets {
		wantExit(t, sums, 0, "sm-agent-linux-"+target+": ")
		path := rig.Release(t, target)
		file, err := elf.Open(path)
		rig.Check(t, err)
		want(t, target+" needs a loader", slices.ContainsFunc(file.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }), false)
		want(t, target+" has symbols", file.Section(".symtab") != nil, false)
		rig.Check(t, file.Close())

		info, err := buildinfo.ReadFile(path)
		rig.Check(t, err)
		wantNoText(t, "the modules linked in", info.String(), "mochi-mqtt")
	}
}

func TestReleaseSizeBudgets(t *testing.T) {
	t.Parallel()
	for _, target := range []string{"armv6", "armv7", "arm64"} {
		if size := rig.FileSize(t, rig.Release(t, target)); size > rig.MaxFullSize {
			t.Errorf("%s has %d bytes; the budget is %d", target, size, rig.MaxFullSize)
		}
		if size := rig.FileSize(t, rig.Tagged(t, target, rig.PluginOnlyTags)); size > rig.MaxSmallSize {
			t.Errorf("%s with the tags %s has %d bytes; the budget is %d", target, rig.PluginOnlyTags, size, rig.MaxSmallSize)
		}
	}
}

func TestReleaseInstallKeepsTheSettings(t *testing.T) {
	t.Parallel()
	checkout, root := rig.Dir(t), rig.Dir(t)
	rig.Must(t, "cp", "-R", rig.Source(t)+"/Makefile", rig.Source(t)+"/LICENSE", rig.Source(t)+"/packaging", checkout)
	rig.Must(t, "install", "-D", rig.Binary(t), checkout+"/bin/sm-agent")
	install := func() {
		rig.Must(t, "make", "-C", checkout, "install", "VERSION=", "TAGS=", "DESTDIR="+root, "PREFIX=/opt")
	}
	install()
	wantText(t, "the unit", rig.ReadFile(t, root+"/opt/lib/systemd/system/sm-agent.service"),
		"\nType=notify\n", "\nExecStart=/opt/bin/sm-agent run", "\nWatchdogSec=", "\nRestart=")

	conf := root + "/etc/sm-agent/sm-agent.conf"
	agent := rig.NewAgent(t)
	agent.Program = []string{root + "/opt/bin/sm-agent"}
	agent.Plugin("pkg")
	wantExit(t, agent.Run("list", "--config", conf), 0)

	rig.WriteFile(t, conf, "on-busy = queue\n", 0o600)
	install()
	want(t, "the settings", rig.ReadFile(t, conf), "on-busy = queue\n")
}
