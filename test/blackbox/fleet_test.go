package blackbox

import (
	"fmt"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"sm-agent/test/rig"
)

func (s *ddiServer) waitInventory(part string) {
	s.t.Helper()
	s.until("an inventory with "+part, func() bool { return strings.Contains(s.inventory, part) })
}

// waitIdle returns once the agent has sent all, and sits in a long poll.
func (s *ddiServer) waitIdle() {
	s.t.Helper()
	s.waitInventory("base")
	s.agent.WaitForgotten()
	s.until("a long poll", func() bool { return s.holding > 0 })
}

// closedWindow is a timetable that does not open during a test.
func closedWindow() ddiPair {
	return ddiPair{"timetable", time.Now().UTC().Add(72*time.Hour).Format("Mon") + " 01:00-02:00"}
}

func TestFleetInstallsAndRemoves(t *testing.T) {
	s := newFleet(t)
	s.agent.Serve()
	s.waitIdle()
	s.do(func() {
		version := strings.TrimSpace(strings.TrimPrefix(s.agent.Run("version").Stdout, "sm-agent "))
		wantJSON(t, s.attributes, fmt.Sprintf(`{"mode":"replace","data":{"sm-agent":%q,"arch":%q}}`, version, runtime.GOARCH))
		wantJSON(t, s.inventory, `{"softwareList":[{"type":"pkg","modules":[{"name":"base","version":"1"}]}]}`)
	})
	gate := s.pkg.Hold("install")
	a := s.offer(ddiAction{id: 1, module: "a=1", file: "the bytes"}) // the server's sleep is an hour
	s.waitFeedback(a, "proceeding")
	gate.Open()
	s.wantEnd(a, "success")
	want(t, "the file", s.pkg.File("file"), "the bytes")
	s.waitInventory(`"a"`)
	s.wantEnd(s.offer(ddiAction{id: 2, module: "a=1", metadata: []ddiPair{{"action", "remove"}}}), "success")
	want(t, "installed", s.pkg.Installed(), []string{"base=1"})

	wantExit(t, s.agent.Run("install", "local=3"), 0)
	s.waitInventory(`{"name":"local","version":"3"}`)
	want(t, "uploads of the attributes", s.count("configData"), 1)
	s.agent.Stop()
	s.agent.Start()
	rig.Until(t, "the attributes of the next start", func() bool { return s.count("configData") == 2 })
}

func TestFleetReportsFailures(t *testing.T) {
	s := newFleet(t)
	s.pkg.On("install", `echo no such thing >&2; exit 2`)
	s.agent.Start()
	for i, c := range []struct {
		action ddiAction
		reason string
	}{
		{ddiAction{module: "a=1", file: "x", sha256: strings.Repeat("0", 64)}, "sha256"},
		{ddiAction{module: "a=1", file: "xyz", size: 2}, "size"},
		{ddiAction{module: "--force=1"}, "option"},
		{ddiAction{module: "a=1", typ: "os"}, "no plugin"},
		{ddiAction{module: "a=1", metadata: []ddiPair{{"timetable", "someday"}}}, "timetable"},
		{ddiAction{module: "a=1", metadata: []ddiPair{closedWindow(), {"timezone", "Mars/Olympus"}}}, "timezone"},
		{ddiAction{module: "b=1"}, "no such thing"},
	} {
		c.action.id = i + 1
		s.wantEnd(s.offer(c.action), "failure", c.reason)
	}
	want(t, "installs", s.agent.CountCalls("pkg install"), 1)
}

func TestFleetKeepsAResultUntilItIsAccepted(t *testing.T) {
	s := newFleet(t)
	s.refuse("/feedback", http.StatusInternalServerError)
	a := s.offer(ddiAction{id: 1, module: "a=1", file: "x"})
	s.agent.Serve()
	s.waitInventory(`"a"`)
	s.agent.WaitState("unsent")
	s.agent.Kill()
	s.agent.Start()
	s.waitPolls(3)
	s.stopRefusing()
	s.wantEnd(a, "success")
	s.agent.WaitForgotten()

	// The server forgets the result, and offers the file at another address.
	s.agent.Stop()
	s.do(func() { a.end, a.origin = "", s.listen().URL })
	s.agent.Start()
	s.wantEnd(a, "success")
	want(t, "installs", s.agent.CountCalls("pkg install"), 1)

	s.waitIdle()
	s.do(func() { a.end, a.origin, a.module = "", "", "b=1" })
	s.wantEnd(a, "success")
	want(t, "installed", s.pkg.Installed(), []string{"base=1", "a=1", "b=1"})
}

func TestFleetDropsTheResultOfAnEndedAction(t *testing.T) {
	s := newFleet(t)
	s.agent.Start()
	for i, end := range []string{"aborted", "unknown"} { // 410 and 404
		gate := s.pkg.Hold("install")
		a := s.offer(ddiAction{id: i + 1, module: "a=1"})
		gate.WaitReached()
		s.do(func() { a.end = end })
		gate.Open()
		s.agent.WaitForgotten()
	}
	s.wantEnd(s.offer(ddiAction{id: 3, module: "b=1"}), "success")
}

func TestFleetResultDoesNotCloseOtherContent(t *testing.T) {
	s := newFleet(t)
	s.pkg.On("install", `[ "$name" != bad ] || exit 2`)
	gate := s.pkg.Hold("install")
	a := s.offer(ddiAction{id: 1, module: "a=1"})
	s.agent.Start()
	gate.WaitReached()
	s.do(func() { a.module = "bad=1" })
	gate.Open()
	s.wantEnd(a, "failure", "bad")
}

func TestFleetKillDuringAnInstall(t *testing.T) {
	s := newFleet(t)
	gate := s.pkg.Hold("install")
	a := s.offer(ddiAction{id: 1, module: "a=1"})
	s.agent.Start()
	gate.WaitReached()
	s.agent.Kill()
	gate.Open()
	s.agent.Start()
	s.wantEnd(a, "failure", "interrupted")
	want(t, "installs", s.agent.CountCalls("pkg install"), 1)
}

func TestFleetWindowsAndCancellation(t *testing.T) {
	s := newFleet(t)
	first := s.offer(ddiAction{id: 1, module: "a=1", file: "x", metadata: []ddiPair{closedWindow(), {"timezone", "local"}}})
	second := s.offer(ddiAction{id: 2, module: "b=1"})
	s.agent.Serve()
	s.waitFeedback(second, "scheduled")
	s.until("word of what both wait for", func() bool { // until then, a kill would count as an interruption
		return strings.Contains(first.details, "install window") && strings.Contains(second.details, "ahead of it")
	})
	s.agent.Kill()
	s.agent.Serve()
	s.wantEnd(s.offer(ddiAction{id: 3, module: "c=1", metadata: []ddiPair{{"critical", "true"}}}), "success")
	want(t, "installed", s.pkg.Installed(), []string{"base=1", "c=1"})
	if n := s.count("deploymentBase/1"); n > 8 {
		t.Errorf("an action that the agent holds was fetched %d times", n)
	}

	// While its confirmation does not get through, a cancelled action is not reported as failed.
	s.refuse("cancelAction/1/feedback", http.StatusBadGateway)
	gate := s.pkg.Hold("install")
	s.do(func() { first.cancelling = true })
	gate.WaitReached()
	s.stopRefusing()
	s.wantEnd(first, "cancelled")

	s.do(func() { second.cancelling = true })
	s.waitFeedback(second, "rejected")
	gate.Open()
	s.wantEnd(second, "success")
	s.wantEnd(s.offer(ddiAction{id: 4, module: "d=1", cancelling: true}), "cancelled")
	want(t, "installed", s.pkg.Installed(), []string{"base=1", "c=1", "b=1"})
}

func TestFleetCancellationOutlastsAKill(t *testing.T) {
	s := newFleet(t)
	a := s.offer(ddiAction{id: 1, module: "a=1", metadata: []ddiPair{closedWindow()}})
	s.agent.Serve()
	s.agent.WaitState("waiting")
	s.agent.Stop()
	s.do(func() { a.cancelling = true })
	s.refuse("cancelAction/1/feedback", http.StatusBadGateway)
	s.agent.Start()
	s.waitPolls(2)
	s.agent.Kill()
	s.agent.Start()
	s.waitPolls(3)
	s.stopRefusing()
	s.wantEnd(a, "cancelled")
	s.agent.WaitForgotten()
	wantCalls(t, s.agent)
}

func TestFleetDropsWhatTheServerHasEnded(t *testing.T) {
	s := newFleet(t)
	a := s.offer(ddiAction{id: 1, module: "a=1", metadata: []ddiPair{closedWindow()}})
	s.agent.Serve()
	s.agent.WaitState("waiting")
	s.do(func() { a.end = "aborted" })
	s.agent.WaitForgotten()
	wantCalls(t, s.agent)
}

func TestFleetDropsWhatAnotherActionHasReplaced(t *testing.T) {
	s := newFleet(t)
	old := s.offer(ddiAction{id: 1, module: "a=1", metadata: []ddiPair{closedWindow()}})
	s.agent.Serve()
	s.agent.WaitState("waiting")
	next := &ddiAction{id: 2, module: "a=2"}
	s.do(func() { old.end, s.actions = "aborted", append(s.actions, next) }) // hawkBit's "autoclose"
	s.wantEnd(next, "success")
	want(t, "installs", s.agent.CountCalls("pkg install"), 1)
}

// whenFileIsAsked makes the server plain, and has it change at the first request for a file.
func (s *ddiServer) whenFileIsAsked(change func()) {
	s.do(func() {
		s.plain = true
		s.script = func(_ http.ResponseWriter, r *http.Request) bool {
			if strings.HasSuffix(r.URL.Path, "app.bin") {
				s.script = nil
				change()
			}
			return false
		}
	})
}

func TestFleetCancellationBreaksADownload(t *testing.T) {
	s := newFleet(t)
	a := s.offer(ddiAction{id: 1, module: "a=1", file: "x"})
	s.whenFileIsAsked(func() { a.cancelling = true })
	s.agent.Serve()
	s.wantEnd(a, "cancelled")
	s.agent.WaitForgotten()
	wantCalls(t, s.agent)
}

func TestFleetCancellationIsConfirmedIfAFailureHasChangedNothing(t *testing.T) {
	s := newFleet(t)
	a := s.offer(ddiAction{id: 1, module: "a=1", metadata: []ddiPair{{"timetable", "never"}}})
	s.do(func() {
		s.script = func(_ http.ResponseWriter, r *http.Request) bool {
			a.cancelling = a.cancelling || strings.HasSuffix(r.URL.Path, "/deploymentBase/1")
			return false
		}
	})
	s.agent.Serve()
	s.wantEnd(a, "cancelled")
	s.agent.WaitForgotten()
	wantCalls(t, s.agent)
}

func TestFleetMaintenanceWindowClosesDuringTheDownload(t *testing.T) {
	s := newFleet(t)
	a := s.offer(ddiAction{id: 1, module: "a=1", file: "x", window: "available"})
	s.whenFileIsAsked(func() { a.window, a.update = "unavailable", "skip" })
	s.agent.Serve()
	s.waitFeedback(a, "downloaded")
	wantCalls(t, s.agent)
	s.do(func() { a.window, a.update = "available", "forced" })
	wantExit(t, s.agent.Run("check"), 0)
	s.wantEnd(a, "success")
	// One whose window stays open does not wait for the next poll.
	next := s.offer(ddiAction{id: 2, module: "b=1", file: "y", window: "available"})
	wantExit(t, s.agent.Run("check"), 0)
	s.wantEnd(next, "success")
}

func TestFleetMaintenanceWindow(t *testing.T) {
	s := newFleet(t)
	s.do(func() { s.plain = true })
	s.agent.Set("fleet-poll", "50ms")
	a := s.offer(ddiAction{id: 1, module: "a=1", file: "x", download: "skip", update: "skip"})
	s.agent.Serve()
	s.waitFeedback(a, "scheduled")
	s.waitPolls(3)
	want(t, "downloads before they are allowed", s.count("app.bin"), 0)
	s.do(func() { a.download = "forced" })
	s.waitFeedback(a, "downloaded")
	s.agent.Kill()
	s.agent.Serve()
	s.waitPolls(3)
	wantCalls(t, s.agent)
	s.do(func() { a.update = "attempt" })
	s.wantEnd(a, "success")
	want(t, "downloads", s.count("GET "+ddiBase+"/files/1/app.bin"), 1)

	// One that was only to download does not hold up the next.
	only := s.offer(ddiAction{id: 2, module: "b=1", file: "y", update: "skip"})
	s.waitFeedback(only, "downloaded")
	s.do(func() { only.end = "downloaded" })
	s.wantEnd(s.offer(ddiAction{id: 3, module: "c=1"}), "success")
	want(t, "installed", s.pkg.Installed(), []string{"base=1", "a=1", "c=1"})
}

func TestFleetSelfUpdate(t *testing.T) {
	s := newFleet(t)
	signer := rig.NewSigner(t)
	s.agent.Set("trust-keys", signer.PublicKeyFile)
	s.agent.Set("trial-settle", "1s")
	s.agent.Set("trial-timeout", "10s")
	s.agent.Install(rig.Binary(t))
	release := func(id int, version, path string) *ddiAction {
		binary := rig.ReadFile(t, path)
		signature := []ddiPair{{"signature", signer.Signature(binary)}}
		return s.offer(ddiAction{id: id, typ: "sm-agent", module: "sm-agent=" + version, file: binary, metadata: signature})
	}
	s.agent.Start()
	const broken = "2.0.0+crash-after-ready"
	s.wantEnd(release(1, broken, rig.Variant(t, broken)), "failure", "rolled back")
	s.wantEnd(release(2, "2.0.0", rig.Later(t, "2.0.0")), "success")
	s.waitInventory(`{"name":"sm-agent","version":"2.0.0"}`)
	s.agent.WaitForgotten()
	s.do(func() { wantText(t, "the attributes", s.attributes, `"2.0.0"`) })
	want(t, "updates that were run", strings.Count(s.agent.Steps("self-update."), "staged"), 2)
	want(t, "downloads", s.count("GET "+ddiBase+"/files/2/app.bin"), 1)
}

func TestFleetRunFailures(t *testing.T) {
	s := newFleet(t)
	s.refuse("", http.StatusBadGateway)
	s.agent.Serve()
	for i := range 33 {
		status, _ := s.agent.Curl("POST", "failures", fmt.Sprintf(`{"type":"x","name":"m%d","version":"1"}`, i))
		want(t, "status", status, http.StatusAccepted)
	}
	wantExit(t, s.agent.Run("report-failure", "base", "--message", "exit \"1\"\nagain"), 0, "Stored")
	wantExit(t, s.agent.Run("report-failure", "a\tb"), 2, "name")
	s.agent.Kill()
	s.agent.Start()
	s.stopRefusing()
	s.until("the failures", func() bool { return len(s.failures) == 32 })
	s.do(func() {
		wantJSON(t, s.failures[0], `{"type":"x","name":"m2","version":"1","message":""}`)
		wantJSON(t, s.failures[31], `{"type":"pkg","name":"base","version":"1","message":"exit \"1\"; again"}`)
	})
	rig.Until(t, "the note to go", func() bool { return rig.ReadFile(t, s.agent.StateDir+"/notes/fleet-failures") == "" })
	s.do(func() { want(t, "repeats", len(slices.Compact(s.failures)), 32) })

	s.agent.Stop()
	s.agent.Set("fleet-url", "off")
	s.agent.Serve()
	wantExit(t, s.agent.Run("report-failure", "base"), 1, "fleet-url")
}
