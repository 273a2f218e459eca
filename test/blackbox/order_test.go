package blackbox

import (
	"slices"
	"strings"
	"testing"
	"time"

	"sm-agent/test/rig"
)

// These tests hold the order of requests that change the device.

// closedTimetable does not open during a test.
func closedTimetable() string {
	return time.Now().UTC().Add(72*time.Hour).Format("Mon") + " 01:00-02:00"
}

func closedSchedule() string { return `,"schedule":{"timetable":"` + closedTimetable() + `"}` }

// behindTheWindow returns a device on which an update waits for the install window.
func behindTheWindow(t *testing.T, front string) (*multiFront, *frontRequest) {
	m := newMultiFront(t, front)
	m.start()
	m.setWindow(closedTimetable())
	update := m.install(front, "a")
	m.waitFor(front, "waiting")
	return m, update
}

func (m *multiFront) setWindow(timetable string) {
	wantAnswer(m.t, m.agent, "PATCH settings", `{"install-window":"`+timetable+`"}`, 200)
}

// reboot waits for the restart command, and starts a binary as the next boot would.
func (m *multiFront) reboot(binary string) {
	m.t.Helper()
	m.until("the restart command", func() bool { return m.agent.CountCalls("reboot") > 0 })
	m.agent.SetBootID("second-boot")
	m.switchTo(binary)
}

func (m *multiFront) wantChanges(changes ...string) {
	m.t.Helper()
	want(m.t, "changes", slices.DeleteFunc(m.agent.Calls(), func(call string) bool {
		return !strings.HasPrefix(call, "pkg install") && !strings.HasPrefix(call, "reboot")
	}), changes)
}

func TestRestartStaysBehindAWaitingUpdate(t *testing.T) {
	t.Parallel()
	for _, front := range restartFronts {
		t.Run(front, func(t *testing.T) {
			m, update := behindTheWindow(t, front)
			restart := m.restart(front, "")
			if front != "c8y" { // that front gives the engine one operation at a time
				m.untilStatus("the restart to be taken up", func(s rig.Status) bool { return len(s.Operations) == 2 })
			}
			m.switchTo(rig.Binary(t))
			m.setWindow("00:00-24:00")
			m.reboot(rig.Binary(t))
			m.wantOutcome("", update, restart)
			m.wantChanges("pkg install a --module-version 1", "reboot now")
		})
	}
}

func TestCriticalRestartGoesAhead(t *testing.T) {
	t.Parallel()
	for _, front := range []string{"tedge", "te", "socket"} {
		t.Run(front, func(t *testing.T) {
			m, update := behindTheWindow(t, front)
			if front == "socket" {
				wantExit(t, m.agent.Run("restart", "--critical"), 0)
			} else {
				defer m.wantOutcome("", m.restart(front, `,"critical":true`))
			}
			m.reboot(rig.Binary(t))
			m.setWindow("00:00-24:00")
			m.wantOutcome("", update)
			m.wantChanges("reboot now", "pkg install a --module-version 1")
		})
	}
}

func TestRestartObeysItsOwnSchedule(t *testing.T) {
	t.Parallel()
	for _, front := range []string{"tedge", "te", "socket"} {
		t.Run(front, func(t *testing.T) {
			m := newMultiFront(t, front)
			m.start()
			timed := m.restart(front, closedSchedule())
			op := m.waitFor(front, "waiting")
			wantText(t, "what it waits for", op.WaitsFor, "window")
			wantExit(t, m.agent.Run("cancel", op.Number()), 0)
			m.wantOutcome("Cancelled", timed)

			triggered := m.restart(front, `,"schedule":{"type":"trigger"}`)
			op = m.waitFor(front, "waiting")
			wantCalls(t, m.agent)
			wantExit(t, m.agent.Run("release", op.Number()), 0)
			m.reboot(rig.Binary(t))
			m.wantOutcome("", triggered)
		})
	}
}
