package blackbox

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"sm-agent/test/rig"
)

// scheduled returns an update with further fields.
func scheduled(id int, fields string, groups ...rig.Group) string {
	return strings.TrimSuffix(rig.UpdateRequest(id, groups...), "}") + "," + fields + "}"
}

// clocked is a device whose clock shows what the test says.
type clocked struct {
	*rig.Device
	t      *testing.T
	plugin *rig.Plugin
}

// newClocked starts at noon on a Monday, with a window for the nights from Friday on.
func newClocked(t *testing.T) clocked {
	c := clocked{t: t}
	c.Device, c.plugin = prepared(t)
	c.Agent.Program = []string{rig.Variant(t, rig.Version)}
	c.Agent.Set("install-window", "Fri-Sun 22:00-06:00")
	c.setClock("2027-03-22T12:00:00Z")
	return c
}

// setClock replaces the file whole, since the agent takes an empty one for the real time.
func (c clocked) setClock(now string) {
	file := c.Agent.Dir + "/clock"
	rig.WriteFile(c.t, file+".next", now, 0o644)
	rig.Check(c.t, os.Rename(file+".next", file))
}

// step sets the clock, and returns once the agent has seen it and done what follows.
func (c clocked) step(now string) {
	c.setClock(now)
	c.List()
	c.List()
}

func (c clocked) wait(id int, request string) {
	c.Send(rig.Update, request)
	c.Agent.WaitLog(fmt.Sprintf("update %d from tedge: waiting", id))
}

func TestDownloadIsAtOnceAndInstallWaitsAcrossARestart(t *testing.T) {
	c := newClocked(t)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.URL.Path) }))
	defer server.Close()
	c.Start()
	c.wait(1, rig.UpdateRequest(1, fromURL("pkg", "a=1", server.URL+"/first")))
	c.wait(2, rig.UpdateRequest(2, fromURL("pkg", "a=2", server.URL+"/second")))
	wantText(t, "the log", c.Agent.Log(), "opens Fri 2027-03-26 22:00:00 UTC")
	server.Close()
	wantSuccess(t, c.List(), "pkg: base=1")

	c.Agent.Kill()
	c.Start()
	c.step("2027-03-26T21:59:59Z")
	wantCalls(t, c.Agent)
	c.setClock("2027-03-29T05:59:00Z") // Sunday's window, on Monday morning
	wantSuccess(t, c.Final(rig.Update, 1), "pkg: base=1, a=1")
	wantSuccess(t, c.Final(rig.Update, 2), "pkg: base=1, a=2")
	want(t, "the file", c.plugin.File("file"), "/second")
	want(t, "statuses", c.Statuses(rig.Update, 1), "executing successful")
}

func TestWindowOpensByTheRealClock(t *testing.T) {
	d, _ := started(t)
	opens := time.Now().UTC().Add(3 * time.Second).Truncate(time.Second)
	window := opens.Format("15:04:05") + "-" + opens.Add(time.Hour).Format("15:04:05")
	r := d.Ask(rig.Update, 1, scheduled(1, `"schedule":{"timetable":"`+window+`"}`, rig.Installs("pkg", "a=1")))
	wantSuccess(t, r, "pkg: base=1, a=1")
	want(t, "installed before the window", time.Now().Before(opens), false)
}

func TestRequestsOwnTimetableInAZoneWithDaylightSaving(t *testing.T) {
	c := newClocked(t)
	c.Start()
	c.wait(1, scheduled(1, `"schedule":{"type":"timetable","timezone":"Europe/Berlin",
		"timetable":[{"dayOfWeek":1,"timeSlots":[{"start":"09:00:00","end":"10:00:00"}]}]}`, rig.Installs("pkg", "a=1")))
	c.step("2027-03-26T23:00:00Z") // the device's own window
	c.step("2027-03-29T08:30:00Z") // 09:30 a week earlier, but 10:30 now
	wantCalls(t, c.Agent)
	c.step("2027-04-05T07:30:00Z")
	wantSuccess(t, c.Final(rig.Update, 1), "pkg: base=1, a=1")
}

func TestClockThatIsNotSet(t *testing.T) {
	c := newClocked(t)
	c.setClock("1970-01-02T23:00:00Z") // a Friday night
	c.Agent.Set("clock-file", c.Agent.Dir+"/synchronized")
	c.Agent.Set("wait-limit", "1h")
	c.Start()
	c.wait(1, install(1, "a=1"))
	c.step("2027-03-26T23:00:00Z")
	rig.WriteFile(t, c.Agent.Dir+"/synchronized", "", 0o644)
	wantCalls(t, c.Agent)
	wantText(t, "the log", c.Agent.Log(), "waiting for the clock to be set")
	c.List()
	wantSuccess(t, c.Final(rig.Update, 1), "pkg: base=1, a=1")
}

func TestExpiry(t *testing.T) {
	c := newClocked(t)
	c.Start()
	r := c.Ask(rig.Update, 1, scheduled(1, `"schedule":{"ttl":1}`, rig.Installs("pkg", "a=1")))
	wantFailure(t, r, "Expired", "install window")
	want(t, "list", r.List.String(), "pkg: base=1")

	// A step of the clock is not time spent waiting, before a restart or after.
	c.wait(2, scheduled(2, `"schedule":{"ttl":3600}`, rig.Installs("pkg", "a=1")))
	c.step("2030-01-01T12:00:00Z")
	c.Agent.Kill()
	c.Start()
	c.step("2030-01-01T12:00:00Z")
	want(t, "statuses", c.Statuses(rig.Update, 2), "executing")

	// Time spent switched off is, even if the window is open by then.
	c.Agent.Kill()
	c.setClock("2030-01-04T23:00:00Z")
	c.Start()
	wantFailure(t, c.Final(rig.Update, 2), "Expired")
	wantCalls(t, c.Agent)
}

func TestCriticalGoesAheadAndIsNotUndone(t *testing.T) {
	c := newClocked(t)
	c.Start()
	c.wait(1, install(1, "a=1", "z=1"))
	c.wait(2, install(2, "b=1"))
	wantSuccess(t, c.Ask(rig.Update, 3, scheduled(3, `"critical":true`, rig.Installs("", "a=2"))), "pkg: base=1, a=2")
	wantFailure(t, c.Final(rig.Update, 1), "Superseded", "update 3")
	wantSuccess(t, c.Ask(rig.Update, 4, scheduled(4, `"schedule":{"type":"force"}`, rig.Installs("pkg", "c=1"))), "pkg: base=1, a=2, c=1")
	c.step("2027-03-26T23:00:00Z")
	wantSuccess(t, c.Final(rig.Update, 2), "pkg: base=1, a=2, c=1, b=1")
}

func TestCriticalRestartPassesAWaitingUpdate(t *testing.T) {
	c := newClocked(t)
	c.Start()
	c.wait(1, install(1, "a=1"))
	c.Send(rig.Restart, `{"id":2,"critical":true}`)
	rig.Until(t, "the reboot", func() bool { return c.Agent.CountCalls("reboot") == 1 })
	c.Agent.Stop()
	c.Agent.SetBootID("second-boot")
	c.setClock("2027-03-26T23:00:00Z")
	c.Start()
	want(t, "the restart", c.Final(rig.Restart, 2).Status, "successful")
	wantSuccess(t, c.Final(rig.Update, 1), "pkg: base=1, a=1")
}

func TestWaitingSyncPlansWhenItInstalls(t *testing.T) {
	c := newClocked(t)
	c.Start()
	c.Send(rig.Sync, `{"id":1,"prune":true,"softwareList":[{"type":"pkg","modules":[{"name":"base"},{"name":"a"}]}]}`)
	c.Agent.WaitLog("waiting")
	c.plugin.SetInstalled("stray=1")
	c.step("2027-03-26T23:00:00Z")
	wantSuccess(t, c.Final(rig.Sync, 1), "pkg: base, a")
}

func TestSyncPlansAgainIfAnUpdateInstallsDuringItsDownload(t *testing.T) {
	d, _ := started(t)
	served, open := context.WithCancel(t.Context())
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-served.Done():
			fmt.Fprint(w, "content")
		case <-r.Context().Done():
		}
	}))
	defer server.Close()
	defer open()
	d.Send(rig.Update, scheduled(1, `"schedule":{"type":"trigger"}`, rig.Installs("pkg", "base=2", "a=1")))
	number := d.Agent.WaitState("waiting").Number()
	d.Send(rig.Sync, `{"id":2,"prune":true,"softwareList":[{"type":"pkg","modules":[
		{"name":"base","version":"1"},{"name":"c","version":"1","url":"`+server.URL+`/c"}]}]}`)
	d.Agent.WaitState("downloading")
	wantExit(t, d.Agent.Run("release", number), 0)
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=2, a=1")
	open()
	wantSuccess(t, d.Final(rig.Sync, 2), "pkg: base=1, c=1")
}

func TestWrongSchedules(t *testing.T) {
	d, _ := started(t)
	for id, c := range [][2]string{
		{`{"type":"soon"}`, "schedule.type"},
		{`{"type":"timetable","timetable":[]}`, "schedule.timetable"},
		{`{"timetable":[{"dayOfWeek":0,"timeSlots":[{"start":"01:00","end":"02:00"}]}]}`, "dayOfWeek"},
		{`{"timetable":"Mon 25:00-26:00"}`, "25:00"},
		{`{"timetable":"Mon 01:00-02:00","timezone":"Mars/Olympus"}`, "schedule.timezone"},
		{`{"ttl":-1}`, "schedule.ttl"},
	} {
		wantFailure(t, d.Ask(rig.Update, id, scheduled(id, `"schedule":`+c[0], rig.Installs("pkg", "a"))), c[1])
	}
	wantCalls(t, d.Agent)
}
