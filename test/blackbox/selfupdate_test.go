package blackbox

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"sm-agent/internal/debtest"
	"sm-agent/test/rig"
)

// updatable is a device that trusts a key, and a web server for releases.
type updatable struct {
	*rig.Device
	t        *testing.T
	plugin   *rig.Plugin
	signer   *rig.Signer
	dir, url string
}

func newUpdatable(t *testing.T) *updatable {
	t.Helper()
	u := &updatable{t: t, dir: rig.Dir(t)}
	u.Device, u.plugin = prepared(t)
	u.signer = rig.NewSigner(t)
	server := httptest.NewServer(http.FileServer(http.Dir(u.dir)))
	t.Cleanup(server.Close)
	u.url = server.URL
	u.Agent.Set("trust-keys", u.signer.PublicKeyFile)
	u.Agent.Set("trial-settle", "0s")
	return u
}

// release publishes a signed binary, and returns the group that installs it.
func (u *updatable) release(binary, version string) rig.Group {
	u.t.Helper()
	rig.Must(u.t, "cp", binary, u.dir+"/"+version)
	u.signer.Sign(u.dir + "/" + version)
	return fromURL("sm-agent", "sm-agent="+version, u.url+"/"+version)
}

func (u *updatable) later(version string) rig.Group {
	return u.release(rig.Later(u.t, version), version)
}

// updated returns a device that has updated itself to a binary.
func updated(t *testing.T, binary func(rig.T, string) string, version string) *updatable {
	u := newUpdatable(t)
	u.Agent.Install(rig.Binary(t))
	group := u.release(binary(t, version), version)
	u.Start()
	wantSuccess(t, u.Update(1, group), "pkg: base=1; sm-agent: sm-agent="+version)
	u.Agent.WaitForgotten()
	return u
}

func (u *updatable) slots() []string {
	slots, _ := filepath.Glob(u.Agent.StateDir + "/slots/*/sm-agent")
	return slots
}

// wantRunning checks what the agent says that it is, and what the kernel says.
func (u *updatable) wantRunning(version string) {
	u.t.Helper()
	wantText(u.t, "the list", u.List().List.String(), "sm-agent: sm-agent="+version)
	want(u.t, "the running binary", rig.Must(u.t, fmt.Sprintf("/proc/%d/exe", u.Agent.Pid()), "version"), "sm-agent "+version+"\n")
}

func TestSelfUpdateAmongOtherModules(t *testing.T) {
	u := newUpdatable(t)
	installed := u.Agent.Install(rig.Binary(t))
	notify := u.Agent.Notify(time.Second)
	group := u.later("2.0.0")
	u.Start()
	r := u.Update(1, rig.Installs("pkg", "a=1"), group, rig.Installs("pkg", "b=1"))
	wantSuccess(t, r, "pkg: base=1, a=1, b=1; sm-agent: sm-agent=2.0.0")
	u.wantRunning("2.0.0")
	want(t, "statuses", u.Statuses(rig.Update, 1), "executing successful")
	want(t, "installs", u.Agent.CountCalls("pkg install"), 2)
	want(t, "each prepare is finalized", u.Agent.CountCalls("pkg finalize"), u.Agent.CountCalls("pkg prepare"))
	want(t, "the installed binary is untouched", rig.ReadFile(t, installed) == rig.ReadFile(t, rig.Binary(t)), true)
	want(t, "systemd was told of a stop", len(notify.Notices("STOPPING")), 0)
	pings := len(notify.Notices("WATCHDOG=1"))
	rig.Until(t, "the new binary to feed the watchdog", func() bool { return len(notify.Notices("WATCHDOG=1")) > pings+1 })

	// It stays, however often it is started, and is replaced in its turn.
	for range 7 {
		u.Agent.Kill()
		u.Start()
	}
	u.wantRunning("2.0.0")
	wantSuccess(t, u.Update(2, rig.Installs("sm-agent", "sm-agent=2.0.0")), r.List.String())
	wantText(t, "the list", u.Update(3, u.later("2.1.0")).List.String(), "sm-agent=2.1.0")
	want(t, "slots", len(u.slots()), 1)
	u.Agent.Stop()
	wantExit(t, u.Agent.Run("list"), 0, "2.1.0")
}

func TestSelfUpdateBySync(t *testing.T) {
	u := newUpdatable(t)
	groups := rig.Groups{u.later("2.0.0"), rig.Modules("pkg", "b=1")}
	u.Start()
	r := u.Ask(rig.Sync, 1, `{"id":1,"prune":true,"softwareList":`+groups.JSON()+`}`)
	wantSuccess(t, r, "pkg: b=1; sm-agent: sm-agent=2.0.0")
}

func TestBadBinaryIsRolledBack(t *testing.T) {
	t.Parallel()
	for fault, reason := range map[string]string{
		"crash-at-start":    "exit status 3",
		"crash-after-ready": "exit status 4",
		"hang":              "never became ready",
		"hang-after-ready":  "trial-timeout",
		"never-connect":     "had not connected its front tedge",
	} {
		t.Run(fault, func(t *testing.T) {
			u := newUpdatable(t)
			version := "2.0.0+" + fault
			group := u.release(rig.Variant(t, version), version)
			u.Agent.Set("trial-settle", "2s")
			if !strings.HasPrefix(fault, "crash") {
				u.Agent.Set("trial-timeout", "3s")
			}
			u.Start()
			r := u.Update(1, rig.Installs("pkg", "a=1"), group, rig.Installs("pkg", "b=1"))
			wantFailure(t, r, "rolled back", reason)
			want(t, "list", r.List.String(), "pkg: base=1, a=1; sm-agent: sm-agent="+rig.Version)
			wantText(t, "failures", r.Failures.String(), "sm-agent: install sm-agent="+version+" (version", "pkg: install b=1 (Skipped)")
			u.wantRunning(rig.Version)
			want(t, "statuses", u.Statuses(rig.Update, 1), "executing failed")
			want(t, "slots", u.slots(), nil)
			wantWorking(t, u.Device)
		})
	}
}

// What the failed binary recorded is read, and carried out, by the one before it.
func TestRollbackIsToThePreviousSlotAndKeepsRequests(t *testing.T) {
	u := updated(t, rig.Later, "2.0.0")
	u.Agent.Stop()
	u.Agent.Set("trial-settle", "1h")
	u.Agent.Set("on-busy", "queue")
	u.Start()
	u.Send(rig.Update, rig.UpdateRequest(2, u.later("2.1.0")))
	u.Agent.WaitLog("sm-agent 2.1.0 is ready")
	u.Send(rig.Update, install(3, "late=1"))
	rig.Until(t, "the request to be recorded", func() bool { return len(u.Agent.Records()) == 2 })
	wantCalls(t, u.Agent)

	// Three power cuts use up its attempts.
	for attempt := 2; attempt <= 4; attempt++ {
		u.Agent.Kill()
		u.Agent.Start()
		rig.Until(t, "the next attempt", func() bool { return strings.Count(u.Agent.Log(), "sm-agent 2.1.0 is ready") == min(attempt, 3) })
	}
	wantFailure(t, u.Final(rig.Update, 2), "rolled back", "3 times")
	wantSuccess(t, u.Final(rig.Update, 3), "pkg: base=1, late=1; sm-agent: sm-agent=2.0.0")
	u.wantRunning("2.0.0")
}

func TestUnfitBinaryIsNeverSwitchedTo(t *testing.T) {
	u := newUpdatable(t)
	good, older := rig.Later(t, "2.0.0"), u.later("1.0.0")
	file := func(content string) string {
		path := rig.Dir(t) + "/file"
		rig.WriteFile(t, path, content, 0o755)
		return path
	}
	unsigned, altered, stranger := u.release(good, "unsigned"), u.release(good, "altered"), u.release(good, "stranger")
	rig.Check(t, os.Remove(u.dir+"/unsigned.minisig"))
	rig.WriteFile(t, u.dir+"/altered", rig.ReadFile(t, good)+"x", 0o644)
	rig.NewSigner(t).Sign(u.dir + "/stranger")
	cases := []struct {
		group  rig.Group
		reason string
	}{
		{unsigned, "signature"}, {altered, "signature"}, {stranger, "key"},
		{u.release(rig.Release(t, "armv7"), "arm"), "another CPU"},
		{u.release(file("#!/bin/sh\necho sm-agent 3.0.0\n"), "3.0.0"), "not a Linux program"},
		{u.release(file(rig.ReadFile(t, good)[:100_000]), "cut"), "does not run"},
		{u.release("/bin/true", "true"), "not sm-agent"},
		{u.release(good, "9.9.9"), "is version 2.0.0, not 9.9.9"},
		{older, "allow-downgrade"},
		{rig.Installs("sm-agent", "sm-agent=2.0.0"), "url"},
		{rig.Modules("sm-agent", "remove sm-agent"), "does not remove itself"},
	}
	u.Start()
	for id, c := range cases {
		wantFailure(t, u.Update(id, c.group), c.reason)
	}
	want(t, "starts", strings.Count(u.Agent.Log(), " is ready"), 1)
	want(t, "slots", u.slots(), nil)
	u.Agent.Stop()
	wantExit(t, u.Agent.Run("install", "--type", "sm-agent", "--url", u.url+"/9.9.9", "sm-agent"), 1, "service")
}

func TestDowngradeAndASecondKey(t *testing.T) {
	u := newUpdatable(t)
	keys := u.Agent.Dir + "/keys"
	rig.WriteFile(t, keys, rig.ReadFile(t, rig.NewSigner(t).PublicKeyFile)+rig.ReadFile(t, u.signer.PublicKeyFile), 0o644)
	u.Agent.Set("trust-keys", keys)
	u.Agent.Set("allow-downgrade", "yes")
	group := u.later("1.0.0")
	u.Start()
	wantSuccess(t, u.Update(1, group), "pkg: base=1; sm-agent: sm-agent=1.0.0")
	u.Agent.Stop()
	u.Start()
	u.wantRunning("1.0.0")
}

func TestReleaseRefusesALaterARM(t *testing.T) {
	u := newUpdatable(t)
	u.Agent.Program = []string{"qemu-arm-static", "-cpu", "arm1176", rig.Release(t, "armv6")}
	group := u.release(rig.Release(t, "armv7"), "2.0.0")
	u.Start()
	wantFailure(t, u.Update(1, group), "needs ARMv7", "is ARMv6")
}

func TestDamagedSlotFallsBack(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(u *updatable, slot string){
		"one byte": func(u *updatable, slot string) {
			binary := []byte(rig.ReadFile(u.t, slot))
			binary[len(binary)/2] ^= 1
			rig.WriteFile(u.t, slot, string(binary), 0o755)
		},
		"gone":           func(u *updatable, slot string) { rig.Check(u.t, os.Remove(slot)) },
		"not executable": func(u *updatable, slot string) { rig.Check(u.t, os.Chmod(slot, 0o644)) },
		"its note":       func(u *updatable, _ string) { rig.WriteFile(u.t, u.Agent.StateDir+"/notes/slots", "\x00\x00", 0o600) },
	} {
		t.Run(name, func(t *testing.T) {
			u := updated(t, rig.Later, "2.0.0")
			u.Agent.Stop()
			damage(u, u.slots()[0])
			u.Start()
			u.wantRunning(rig.Version)
			wantText(t, "the list", u.Update(2, u.later("2.1.0")).List.String(), "sm-agent=2.1.0")
		})
	}
}

func TestKeptBinaryThatStopsStartingIsGivenUp(t *testing.T) {
	u := updated(t, rig.Variant, "2.0.0+crash-when-told")
	u.Agent.Stop()
	// Wrong settings are not its fault.
	for range 6 {
		wantExit(t, u.Agent.Run("run", "--log-level", "loud"), 2, "log-level")
	}
	rig.WriteFile(t, u.Agent.Dir+"/crash", "", 0o644)
	rig.WriteFile(t, u.Agent.Config, "key-of-a-later-version = 1\n", 0o600)
	for range 5 {
		wantExit(t, u.Agent.Run("run"), 3)
	}
	u.Start()
	u.wantRunning(rig.Version)
	wantText(t, "the log", u.Agent.Log(), "abandoned", "key-of-a-later-version")
}

func TestReflashedImage(t *testing.T) {
	u := updated(t, rig.Later, "2.0.0")
	for _, c := range [][2]string{{"1.0.0", "2.0.0"}, {"2.1.0", "2.1.0"}} {
		u.Agent.Stop()
		u.Agent.Install(rig.Later(t, c[0]))
		u.Start()
		u.wantRunning(c[1])
	}
	want(t, "slots", u.slots(), nil)
}

func TestAptUpgradesTheAgentsOwnPackage(t *testing.T) {
	u := newUpdatable(t)
	own := func(binary, version string) debtest.Package {
		return debtest.Package{Name: "sm-agent", Version: version, Files: map[string]string{"usr/bin/sm-agent": rig.ReadFile(t, binary)}}
	}
	root := u.Agent.UseApt(own(rig.Binary(t), rig.Version), own(rig.Later(t, "2.0.0"), "2.0.0"))
	wantExit(t, u.Agent.Run("install", "--type", "apt", "sm-agent="+rig.Version), 0)
	u.Agent.Program = []string{root + "/usr/bin/sm-agent"}
	u.Start()
	r := u.Update(1, rig.Installs("apt", "sm-agent=2.0.0"), rig.Installs("pkg", "b=1"))
	want(t, "status", r.Status+r.Reason, "successful")
	wantText(t, "the list", r.List.String(), "apt: sm-agent=2.0.0; pkg: base=1, b=1")
	u.WaitUp()
	u.wantRunning("2.0.0")
	want(t, "statuses", u.Statuses(rig.Update, 1), "executing successful")
}

func TestBrokenUpgradeOfTheInstalledBinaryIsNotRun(t *testing.T) {
	u := newUpdatable(t)
	installed := u.Agent.Install(rig.Binary(t))
	u.plugin.On("install", fmt.Sprintf(`[ "$name" != bad ] || install /bin/false %q`, installed))
	u.Start()
	u.Update(1, rig.Installs("pkg", "bad"))
	u.Agent.WaitLog("goes on running")
	wantWorking(t, u.Device)
}

func TestAgentThatWouldNotStartAgainIsNotGivenUp(t *testing.T) {
	for reason, damage := range map[string]func(u *updatable){
		"does not run": func(u *updatable) { u.Agent.Install("/bin/false") },
		"wait-limit":   func(u *updatable) { rig.WriteFile(u.t, u.Agent.Config, "wait-limit = soon\n", 0o600) },
		"colon": func(u *updatable) {
			rig.WriteFile(u.t, u.Agent.Config, "c8y = tls://127.0.0.1:1\nc8y-device-id = a:b\n", 0o600)
		},
	} {
		t.Run(reason, func(t *testing.T) {
			u := newUpdatable(t)
			u.Agent.Install(rig.Binary(t))
			group := u.later("2.0.0")
			u.Start()
			damage(u)
			wantAnswer(t, u.Agent, "PATCH settings", `{"service-name":"other"}`, 409, "would not start again", reason)
			wantAnswer(t, u.Agent, "PATCH settings", `{"mode":"auto"}`, 200)
			wantFailure(t, u.Update(1, group), "would not start again", reason)
			wantWorking(t, u.Device)
		})
	}
}

// trialPid waits until a binary is on trial, and returns its process id.
func (u *updatable) trialPid(version string) int {
	u.Agent.WaitLog("sm-agent " + version + " is ready")
	return rig.Decode[struct{ Pid int }](u.t, wantAnswer(u.t, u.Agent, "GET status", "", 200)).Pid
}

// passTrial ends a trial that has no end of its own.
func (u *updatable) passTrial() {
	u.Agent.Stop()
	u.Agent.Set("trial-settle", "0s")
	u.Agent.Start()
}

func TestRequestRepeatedDuringItsTrialRunsOnce(t *testing.T) {
	u := newUpdatable(t)
	u.Agent.Set("trial-settle", "1h")
	request := rig.UpdateRequest(1, u.later("2.0.0"), rig.Installs("pkg", "b=1"))
	u.Start()
	u.Retain(rig.Requests+rig.Update, request)
	pid := u.trialPid("2.0.0")
	u.Health("up", pid)
	u.Publish("tedge/health-check", "") // it is handled after what was retained
	u.Health("up", pid)
	want(t, "records", len(u.Agent.Records()), 1)
	u.passTrial()
	wantSuccess(t, u.Final(rig.Update, 1), "pkg: base=1, b=1; sm-agent: sm-agent=2.0.0")
	u.List()
	want(t, "installs", u.Agent.CountCalls("pkg install"), 1)
}

func TestTeSelfUpdateHasOneOutcome(t *testing.T) {
	u := newUpdatable(t)
	u.Agent.Set("dialects", "te")
	u.Agent.Set("trial-settle", "1h")
	d := &teDevice{rig.NewTe(t, u.Broker.Addr), u.Device, u.Agent, u.plugin}
	request := rig.TeUpdateRequest(u.later("2.0.0"))
	d.start()
	d.Request(teUpdate, request)
	up := fmt.Sprintf(`{"status":"up","pid":%d,`, u.trialPid("2.0.0"))
	d.Take("the health of the binary on trial", func(m rig.Message) bool { return strings.HasPrefix(m.Payload, up) })
	u.passTrial()
	want(t, "the outcome", d.Outcome(teUpdate).Status, "successful")
	wantSuccess(t, d.Settle(), "pkg: base=1; sm-agent: sm-agent=2.0.0")
	wantNoText(t, "the states", d.History(teUpdate), "failed")
}
