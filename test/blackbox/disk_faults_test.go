package blackbox

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"sm-agent/test/rig"
)

const (
	resultHeldBack  = "cannot be reported until it has been stored"
	resultNotStored = "Every change was made, but the result could not be stored"
)

// diskFault makes the state disk misbehave from a chosen write on. A write is a sync, a rename or a removal.
type diskFault struct {
	m *multiFront
	// verdict decides on the chosen write, for which since is 0, and on each later one.
	verdict func(since int64) rig.Verdict
	// at is the chosen write, or 0 while the disk works. count is the writes so far.
	at, count atomic.Int64
}

func (f *diskFault) decide(step rig.Step) rig.Verdict {
	// The events are a history that no answer depends on.
	if at := f.at.Load(); at > 0 && step.Call != rig.Fork && strings.Contains(step.Path, "/state") && !strings.Contains(step.Path, "/events") {
		if since := f.count.Add(1) - at; since >= 0 {
			return f.verdict(since)
		}
	}
	return rig.Proceed
}

func (f *diskFault) start() {
	f.m.agent.StartTraced(f.decide)
	f.m.waitConnected()
	f.m.waitIdle()
}

func (f *diskFault) arm(at int64) {
	f.count.Store(0)
	f.at.Store(at)
}

// heal reports whether the chosen write was reached.
func (f *diskFault) heal() bool { return f.at.Swap(0) <= f.count.Load() }

// An update is run once for each of its writes. The agent is then killed, and started on a disk that works.
func TestDiskFailsAtEachWrite(t *testing.T) {
	t.Parallel()
	if !rig.CanFailCalls {
		t.Skip("the tracer cannot make a call fail on this CPU")
	}
	for _, c := range []struct {
		fault  string
		fronts []string
	}{
		{"fails once", []string{"tedge"}},
		{"fails for good", []string{"tedge", "te", "draft", "fleet", "socket"}},
		{"fills", []string{"tedge"}},
	} {
		for _, front := range c.fronts {
			t.Run(c.fault+" "+front, func(t *testing.T) {
				if os.Getenv("RIG_RACE") != "" && (c.fault != "fails for good" || front != "tedge") {
					t.Skip("a traced start is slow with the race detector, and one case covers the engine's paths")
				}
				m := newMultiFront(t, front)
				f := &diskFault{m: m, verdict: func(since int64) rig.Verdict {
					if c.fault == "fills" && since == 0 {
						m.disk.Fill()
					} else if c.fault == "fails for good" || since == 0 {
						return rig.Fail
					}
					return rig.Proceed
				}}
				if c.fault == "fills" {
					m.useDisk(rig.NewDisk(t, 2<<20))
				}
				f.start()
				m.wantWorking() // the first update also makes the folders
				at := int64(1)
				for ; f.tryUpdate(front, at); at++ {
					if t.Failed() {
						t.Fatalf("at write %d", at)
					}
				}
				want(t, fmt.Sprint("the writes of an update, ", at-1, ", are at least those of a record and a result"), at > 6, true)
			})
		}
	}
}

func (m *multiFront) useDisk(disk *rig.Disk) {
	m.disk = disk
	m.agent.Set("state-dir", disk.Path+"/state")
}

// tryUpdate reports whether the update had as many writes.
func (f *diskFault) tryUpdate(front string, at int64) (reached bool) {
	m := f.m
	heldBack := strings.Count(m.agent.Log(), resultHeldBack)
	f.arm(at)
	r := m.install(front, fmt.Sprint("m", at))
	m.until("a result, or word that it is held back", func() bool {
		return len(r.outcomes()) > 0 || strings.Count(m.agent.Log(), resultHeldBack) > heldBack
	})
	if len(r.outcomes()) > 0 {
		m.waitIdle()
	}
	if m.broker != nil {
		m.waitAcknowledged()
	}
	m.agent.Kill()
	reached = f.heal()
	rig.Check(m.t, os.RemoveAll(m.disk.Path+"/filler"))
	f.start()
	m.until("the result", func() bool { return len(r.outcomes()) > 0 })
	m.waitIdle()

	answers, runs := r.outcomes(), m.agent.CountCalls("pkg install "+r.name+" ")
	first := answers[0]
	for wrong, is := range map[string]bool{
		"has two outcomes":                      slices.ContainsFunc(answers, func(o outcome) bool { return o.successful != first.successful }),
		"ran twice":                             runs > 1,
		"succeeded, and did not run":            first.successful && runs == 0,
		"ran, and failed for some other reason": !first.successful && runs == 1 && !strings.Contains(first.reason, resultNotStored) && !strings.Contains(first.reason, "interrupted"),
		"did not run, and is said to have":      runs == 0 && strings.Contains(first.reason, resultNotStored),
	} {
		if is {
			m.t.Errorf("the update %s: %+v", wrong, answers)
		}
	}
	return reached
}

// failFromFinalize runs an update whose every write fails once its changes are made.
func failFromFinalize(m *multiFront) (*diskFault, *frontRequest) {
	if !rig.CanFailCalls {
		m.t.Skip("the tracer cannot make a call fail on this CPU")
	}
	f := &diskFault{m: m, verdict: func(int64) rig.Verdict { return rig.Fail }}
	f.start()
	gate := m.plugin.Hold("finalize")
	r := m.install("tedge", "a")
	gate.WaitReached()
	f.arm(1)
	gate.Open()
	return f, r
}

func TestSuccessThatCannotBeStoredIsReportedAsFailed(t *testing.T) {
	m := newMultiFront(t, "tedge")
	f, r := failFromFinalize(m)
	m.wantOutcome(resultNotStored, r)
	f.heal()
	m.agent.WaitForgotten()
	m.switchTo(rig.Binary(t))
	r.resend()
	m.wantWorking()
	m.wantOutcome(resultNotStored, r)
	m.wantRuns(1, r)
}

// A later start would resume this update, and so could contradict a failure.
func TestResultWaitsUntilTheDiskWorks(t *testing.T) {
	m := newMultiFront(t, "tedge")
	m.agent.Set("on-interrupt", "resume")
	f, r := failFromFinalize(m)
	m.until("a result, or word that it is held back", func() bool { return len(r.outcomes()) > 0 || strings.Contains(m.agent.Log(), resultHeldBack) })
	m.tedge.Send(rig.List, `{"id":"list"}`)
	m.tedge.Final(rig.List, `"list"`)
	want(t, "results while the disk fails", r.outcomes(), nil)
	f.heal()
	m.wantOutcome("", r)
	m.wantRuns(1, r)
}

func TestCancellationTakesEffectOnAFullDisk(t *testing.T) {
	t.Parallel()
	for _, front := range []string{"fleet", "te", "socket"} {
		for _, reserve := range []bool{true, false} {
			t.Run(fmt.Sprint(front, " reserve=", reserve), func(t *testing.T) {
				m := newMultiFront(t, front)
				m.useDisk(rig.NewDisk(t, 1<<20))
				m.start()
				r := m.waitOnEach("a")[0]
				number := m.waitFor(front, "waiting").Number()
				if !reserve {
					rig.Check(t, os.Remove(m.agent.StateDir+"/reserve"))
				}
				m.disk.Fill()
				switch front {
				case "fleet":
					m.fleet.do(func() { r.action.cancelling = true })
					// The second question shows that the agent has acted on the first.
					m.until("the agent to act", func() bool { return len(r.outcomes()) > 0 || m.fleet.count("cancelAction/1") > 1 })
				case "te":
					m.te.Clear(rig.TeUpdate + "/1")
					m.waitAcknowledged()
				default:
					if out := m.agent.Run("cancel", number); reserve {
						wantExit(t, out, 0)
					} else {
						wantExit(t, out, 1, "cancelled only until the agent restarts")
					}
				}
				m.unhold()
				m.disk.Free()
				m.wantWorking()
				m.switchTo(rig.Binary(t))
				m.wantWorking()
				if m.wantRuns(0, r); front == "fleet" {
					m.fleet.wantEnd(r.action, "cancelled")
				}
			})
		}
	}
}
