package blackbox

import (
	"fmt"
	"slices"
	"syscall"
	"testing"

	"sm-agent/test/rig"
)

// These tests hold that a request which comes again is not run again.

// retainOnEach publishes a retained request on each of the two dialects whose requests are not retained anyway.
func (m *multiFront) retainOnEach() (requests []*frontRequest) {
	m.lastID++
	tedge, draft := &frontRequest{front: "tedge", name: "retained-tedge", id: m.lastID}, &frontRequest{front: "draft", name: "retained-draft"}
	m.watchTedge(tedge)
	m.watchDraft(draft)
	m.tedge.Retain(rig.Requests+rig.Update, install(tedge.id, tedge.name+"=1"))
	m.draft.Retain(rig.DraftRequests, rig.DraftRequest(rig.Installs("pkg", draft.name+"=1")))
	return []*frontRequest{tedge, draft}
}

// sendManyChanges asks for more changes than the agent keeps whole results of. Their type has no plugin, so they are quick.
func (m *multiFront) sendManyChanges() {
	for i := range 70 {
		m.lastID++
		m.tedge.Send(rig.Update, rig.UpdateRequest(m.lastID, rig.Installs("absent", fmt.Sprint("m", i))))
	}
}

func (m *multiFront) manyChanges() {
	m.sendManyChanges()
	m.tedge.Final(rig.Update, m.lastID)
	m.waitIdle()
}

func TestOldRetainedRequestIsNotRunAgain(t *testing.T) {
	m := newMultiFront(t, "tedge", "draft", "fleet")
	m.start()
	requests := append(m.retainOnEach(), m.install("fleet", "offered"))
	m.wantOutcome("", requests...)
	m.manyChanges()
	m.agent.Stop()
	requests[2].resend()
	m.start()
	m.wantWorking()
	m.wantOutcome("", requests...)
	m.wantRuns(1, requests...)

	// A fresh publish is a repeat only while the whole result is kept.
	m.manyChanges()
	m.tedge.Send(rig.Update, install(requests[0].id, requests[0].name+"=1"))
	m.wantWorking()
	m.wantRuns(2, requests[0])
}

func TestOldRedeliveredRequestIsNotRunAgain(t *testing.T) {
	m := newMultiFront(t, "tedge", "te", "draft")
	m.start()
	m.waitIdle()
	requests, restore := m.unacknowledgedOnEach()
	m.start()
	m.wantOutcome("", requests...)
	m.manyChanges()
	m.agent.Stop()
	restore()
	m.start()
	m.wantWorking()
	m.wantOutcome("", requests...)
	m.wantRuns(1, requests...)
}

// unacknowledgedOnEach kills the agent, and leaves a request of each dialect in flight to it.
// restore takes the broker back to that moment, so that it delivers them again.
func (m *multiFront) unacknowledgedOnEach() (requests []*frontRequest, restore func()) {
	m.agent.Signal(syscall.SIGSTOP)
	for _, front := range []string{"tedge", "te", "draft"} {
		requests = append(requests, m.install(front, "redelivered-"+front))
	}
	m.agent.Kill()
	return requests, m.snapshotBroker()
}

// queueRepeats has each finished request come again, and kills the agent while those repeats wait behind an install.
// With late, so many changes end in between that the first results are no longer kept.
func (m *multiFront) queueRepeats(blocker *rig.Plugin, requests []*frontRequest, late bool) {
	first, second := m.occupy(blocker), m.plugin.Hold("install")
	if late {
		m.sendManyChanges()
	}
	m.install("tedge", "ahead")
	m.waitAcknowledged()
	for _, r := range requests {
		r.resend()
	}
	m.waitAcknowledged()
	first.Open()
	second.WaitReached()
	m.untilStatus("the results to be delivered", func(s rig.Status) bool {
		return !slices.ContainsFunc(s.Operations, func(op rig.Operation) bool { return op.State == "unsent" })
	})
	m.agent.Kill()
	second.Open()
}

func TestQueuedRepeatIsNotRunAfterAKill(t *testing.T) {
	m := newMultiFront(t, "tedge", "te", "socket")
	blocker := m.agent.Plugin("blocker")
	m.start()
	good, bad := m.installOnEach("good"), m.installOnEach("bad")
	m.wantOutcome("", good...)
	m.wantOutcome("no such thing", bad...)
	m.queueRepeats(blocker, append(good, bad...), true)
	m.switchTo(rig.Binary(t))
	m.wantWorking()
	m.wantOutcome("", good...)
	m.wantOutcome("no such thing", bad...)
	m.wantRuns(1, append(good, bad...)...)
	want(t, "the repeat is answered", len(good[0].outcomes()) > 1, true)
}
