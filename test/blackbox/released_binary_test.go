package blackbox

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

// These tests have the first release and this build take turns on one state directory.

// inBothDirections gives a test a device that runs one binary, and the binary that is to take over.
func inBothDirections(t *testing.T, fronts []string, test func(t *testing.T, m *multiFront, from, to string)) {
	t.Parallel()
	for _, direction := range []string{"upgrade", "rollback"} {
		t.Run(direction, func(t *testing.T) {
			m := newMultiFront(t, fronts...)
			from, to := rig.FirstRelease(t), rig.Binary(t)
			if direction == "rollback" {
				from, to = to, from
			}
			test(t, m, from, to)
		})
	}
}

func TestReleasedBinaryAndUnfinishedRequests(t *testing.T) {
	inBothDirections(t, allFronts, func(t *testing.T, m *multiFront, from, to string) {
		blocker := m.agent.Plugin("blocker")
		m.switchTo(from)
		waiting := m.waitOnEach("waiting")
		m.switchTo(to)
		wantCalls(t, m.agent)
		m.unhold()
		m.wantOutcome("", waiting...)

		m.switchToIdle(from)
		m.occupy(blocker)
		queued := m.installOnEach("queued")
		m.until("the queued records", func() bool { return m.countRecords(`"queued-`) == len(queued) })
		m.switchTo(to)
		m.wantOutcome("", queued...)
		m.wantRuns(1, append(waiting, queued...)...)
	})
}

func TestReleasedBinaryAndInterruptedRequests(t *testing.T) {
	t.Parallel()
	for policy, reason := range map[string]string{"fail": "interrupted", "resume": ""} {
		t.Run(policy, func(t *testing.T) {
			inBothDirections(t, allFronts, func(_ *testing.T, m *multiFront, from, to string) {
				m.agent.Set("on-interrupt", policy)
				for _, front := range m.fronts {
					m.switchToIdle(from)
					gate := m.plugin.Hold("finalize")
					r := m.install(front, "a-"+front)
					gate.WaitReached()
					m.agent.Kill()
					gate.Open()
					m.switchTo(to)
					m.wantOutcome(reason, r)
					m.wantRuns(1, r)
				}
			})
		})
	}
}

func TestReleasedBinaryAndUnsentResults(t *testing.T) {
	inBothDirections(t, allFronts, func(_ *testing.T, m *multiFront, from, to string) {
		for prefix, reason := range map[string]string{"good": "", "bad": "no such thing"} {
			m.switchToIdle(from)
			requests := m.waitOnEach(prefix)
			m.waitAcknowledged()
			for _, link := range m.links {
				link.Cut()
			}
			m.unhold()
			m.until("the results", func() bool {
				return m.agent.CountCalls("pkg install "+prefix) == len(requests) &&
					m.countRecords(`"phase":"waiting"`)+m.countRecords(`"phase":"running"`) == 0
			})
			m.agent.Kill()
			for _, link := range m.links {
				link.Restore()
			}
			m.switchTo(to)
			m.wantOutcome(reason, requests...)
			m.wantRuns(1, requests...)
		}
	})
}

func TestReleasedBinaryAndDeliveredRequests(t *testing.T) {
	inBothDirections(t, allFronts, func(t *testing.T, m *multiFront, from, to string) {
		m.switchToIdle(from)
		redelivered, restore := m.unacknowledgedOnEach()
		m.start()
		m.wantOutcome("", redelivered...)
		m.agent.Stop()
		restore()
		m.switchTo(to)
		m.wantWorking()
		m.wantOutcome("", redelivered...)
		m.wantRuns(1, redelivered...)

		m.switchToIdle(from)
		retained := m.retainOnEach()
		m.wantOutcome("", retained...)
		var good, bad []*frontRequest
		for _, front := range []string{"tedge", "te", "fleet", "socket"} {
			good, bad = append(good, m.install(front, "good-"+front)), append(bad, m.install(front, "bad-"+front))
		}
		m.wantOutcome("", good...)
		m.wantOutcome("no such thing", bad...)
		for _, binary := range []string{to, from} {
			m.switchTo(binary)
			for _, r := range append(good, bad...) {
				r.resend()
			}
			m.wantWorking()
		}
		m.wantOutcome("", append(good, retained...)...)
		for _, r := range bad {
			// The log has no reasons to copy to the first release's note of fleet actions.
			if r.front == "fleet" && to == rig.FirstRelease(t) {
				answers := r.outcomes()
				want(t, "the first release's answer", answers[1], outcome{reason: "It failed when it was first run, and the reason is no longer kept"})
				wantText(t, "this build's answer", answers[2].reason, "no such thing")
			} else {
				m.wantOutcome("no such thing", r)
			}
		}
		m.wantRuns(1, slices.Concat(retained, good, bad)...)
	})
}

func TestReleasedBinaryAndQueuedRepeats(t *testing.T) {
	inBothDirections(t, []string{"tedge", "te", "socket"}, func(t *testing.T, m *multiFront, from, to string) {
		blocker := m.agent.Plugin("blocker")
		m.switchTo(from)
		good, bad := m.installOnEach("good"), m.installOnEach("bad")
		m.wantOutcome("", good...)
		m.wantOutcome("no such thing", bad...)
		// The first release stores a repeat as a request, so no binary can tell it once the first result has gone.
		m.queueRepeats(blocker, append(good, bad...), from != rig.FirstRelease(t))
		m.switchTo(to)
		m.wantWorking()
		m.wantOutcome("", good...)
		m.wantOutcome("no such thing", bad...)
		m.wantRuns(1, append(good, bad...)...)
	})
}

// Behind an install, a cancelled update has to wait for its turn to list the software.
func TestReleasedBinaryAndCancelledUpdates(t *testing.T) {
	inBothDirections(t, allFronts, func(t *testing.T, m *multiFront, from, to string) {
		blocker := m.agent.Plugin("blocker")
		m.switchToIdle(from)
		m.occupy(blocker)
		requests := m.installOnEach("a")
		withdrawn := []*frontRequest{m.install("te", "withdrawn-te"), m.install("fleet", "withdrawn-fleet")}
		m.until("the records", func() bool {
			return m.countRecords(`"name":"a-`)+m.countRecords(`"name":"withdrawn-`) == len(requests)+len(withdrawn)
		})
		m.te.Clear(fmt.Sprint(rig.TeUpdate, "/", withdrawn[0].id))
		m.waitAcknowledged()
		m.fleet.do(func() { withdrawn[1].action.cancelling = true })
		m.fleet.wantEnd(withdrawn[1].action, "cancelled")
		for _, path := range m.agent.Records() {
			if strings.Contains(rig.ReadFile(t, path), `"a-`) {
				wantExit(t, m.agent.Run("cancel", strings.TrimSuffix(filepath.Base(path), ".op")), 0)
			}
		}
		m.switchTo(to)
		m.wantOutcome("Cancelled", requests...)
		m.wantWorking()
		m.wantRuns(0, append(requests, withdrawn...)...)
		want(t, "the cleared topic", m.te.Retained(m.te.Topic(fmt.Sprint(rig.TeUpdate, "/", withdrawn[0].id))), "")
	})
}

// A topic that has been cleared takes the same request as a new one. Until then it is a repeat.
func TestReleasedBinaryAndAReusedTeTopic(t *testing.T) {
	inBothDirections(t, []string{"te"}, func(t *testing.T, m *multiFront, from, to string) {
		runs := 0
		ask := func(more int) {
			t.Helper()
			wantSuccess(t, m.te.Ask(teUpdate, teInstall), "")
			m.waitIdle()
			runs += more
			want(t, "installs", m.agent.CountCalls("pkg install"), runs)
		}
		clearTopic := func() {
			m.te.Clear(teUpdate)
			m.waitAcknowledged()
		}
		m.switchTo(from)
		ask(1)
		clearTopic()
		ask(1)
		for _, binary := range []string{to, from, to} {
			m.switchTo(binary)
			ask(0)
			clearTopic()
			ask(1)
		}
		for _, binary := range []string{from, to} {
			clearTopic()
			m.switchTo(binary)
			ask(1)
		}
	})
}

// The draft has no ids, so the same request after a final status is a retry, and must run.
func TestReleasedBinaryAndADraftRetry(t *testing.T) {
	inBothDirections(t, []string{"draft"}, func(_ *testing.T, m *multiFront, from, to string) {
		for i, binary := range []string{from, to, from, to} {
			m.switchTo(binary)
			r := m.install("draft", "a")
			m.wantOutcome("", r)
			m.wantRuns(i+1, r)
		}
	})
}

func TestReleasedBinaryAndARestart(t *testing.T) {
	inBothDirections(t, restartFronts, func(t *testing.T, m *multiFront, from, to string) {
		reboots := 0
		for _, front := range m.fronts {
			for _, reason := range []string{"", "the device did not"} {
				m.switchTo(from)
				r := m.restart(front, "")
				reboots++
				m.until("the restart command", func() bool { return m.agent.CountCalls("reboot") == reboots })
				if reason == "" {
					m.agent.SetBootID("boot for " + front)
				}
				m.switchTo(to)
				m.wantOutcome(reason, r)
			}
		}
		want(t, "reboots", m.agent.CountCalls("reboot"), reboots)
	})
}
