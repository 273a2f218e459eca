package blackbox

import (
	"fmt"
	"testing"

	"sm-agent/test/rig"
)

// These tests give the first release records whose meaning it lacks.

// wantNoSuccess starts the first release, and lets it do all that it will with the stored records.
func (m *multiFront) wantNoSuccess(requests ...*frontRequest) {
	m.t.Helper()
	m.switchTo(rig.FirstRelease(m.t))
	m.agent.Call("DELETE", "holds/pump", "") // there may be none
	m.wantWorking()
	for _, r := range requests {
		for _, got := range r.outcomes() {
			want(m.t, fmt.Sprintf("the first release reports %s on %s as successful", r.name, r.front), got.successful, false)
		}
	}
}

func TestReleasedBinaryFailsAnUnfinishedRecordOfANewKind(t *testing.T) {
	t.Parallel()
	for _, phase := range []string{"queued", "waiting", "running"} {
		t.Run(phase, func(t *testing.T) {
			d := newSensorDevice(t)
			blocker := d.agent.Plugin("blocker")
			d.start()
			reached := d.stall()
			switch phase {
			case "queued":
				d.occupy(blocker)
			case "waiting":
				d.hold()
			}
			requests := []*frontRequest{d.calibrate("tedge", 2000), d.calibrate("socket", 2000)}
			if d.waitAcknowledged(); phase == "running" {
				reached()
			}
			d.wantNoSuccess(requests...)
			d.wantOutcome("interrupted", requests...)

			// The failure stands when the newer binary is back.
			d.setRaw(1990)
			d.switchTo(d.example)
			for _, r := range requests {
				r.resend()
			}
			d.wantWorking()
			d.wantOutcome("interrupted", requests...)
			d.wantOffset("0")
		})
	}
}

func TestReleasedBinaryLeavesTheSuccessOfANewKindStored(t *testing.T) {
	d := newSensorDevice(t)
	d.start()
	d.hold()
	r := d.calibrate("tedge", 2000)
	d.waitAcknowledged()
	d.links[0].Cut()
	d.unhold()
	d.waitFor("tedge", "unsent")
	d.agent.Kill()
	d.links[0].Restore()
	d.wantNoSuccess(r)
	want(t, "results from the first release", r.outcomes(), nil)
	d.switchTo(d.example)
	wantJSON(t, d.tedge.Final(calibrateKind, r.id).Text, `{"id":1,"status":"successful","offset":10}`)
}

// The first release would ignore the schedule, and takes any reboot for the one that was asked for.
func TestReleasedBinaryFailsARestartWithASchedule(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		schedule string
		reboots  int
	}{
		"before its window":    {closedSchedule(), 0},
		"before its trigger":   {`,"schedule":{"type":"trigger"}`, 0},
		"once it has rebooted": {`,"schedule":{"timetable":"00:00-24:00"}`, 1},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMultiFront(t, "tedge", "te", "socket")
			m.start()
			var requests []*frontRequest
			for _, front := range m.fronts {
				requests = append(requests, m.restart(front, c.schedule))
			}
			m.until("the records", func() bool {
				return len(m.agent.Records()) == len(requests) && m.agent.CountCalls("reboot") == c.reboots
			})
			m.agent.SetBootID("second-boot")
			m.wantNoSuccess(requests...)
			m.wantOutcome("interrupted", requests...)
			want(t, "reboots", m.agent.CountCalls("reboot"), c.reboots)
		})
	}
}
