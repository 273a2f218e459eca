package blackbox

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"sm-agent/test/rig"
)

// These tests update a device that was shipped with the first release.

type shippedDevice struct {
	*multiFront
	signer *rig.Signer
}

func newShippedDevice(t *testing.T, fronts ...string) *shippedDevice {
	d := &shippedDevice{newMultiFront(t, fronts...), rig.NewSigner(t)}
	d.agent.Set("trust-keys", d.signer.PublicKeyFile)
	d.agent.Set("allow-downgrade", "yes")
	d.agent.Set("trial-settle", "1h")
	d.agent.Install(rig.FirstRelease(t))
	d.start()
	d.waitIdle()
	return d
}

// beginTrial asks a front for a self-update, and returns once that binary is on trial and connected.
func (d *shippedDevice) beginTrial(front, binary, version string) (r *frontRequest, pid int) {
	content := rig.ReadFile(d.t, binary)
	signature, ready := d.signer.Signature(content), "sm-agent "+version+" is ready"
	starts := strings.Count(d.agent.Log(), ready)
	if front == "fleet" {
		d.lastID++
		r = &frontRequest{front: front, name: "sm-agent", id: d.lastID}
		d.overFleet(r, ddiAction{id: r.id, typ: "sm-agent", module: "sm-agent=" + version, file: content, metadata: []ddiPair{{"signature", signature}}})
	} else {
		url := serve(d.t, map[string]string{"/agent": content, "/agent.minisig": signature}) + "/agent"
		r = d.send(front, fromURL("sm-agent", "sm-agent="+version, url))
	}
	d.until("the trial", func() bool { return strings.Count(d.agent.Log(), ready) > starts })
	d.waitConnected()
	return r, rig.Decode[struct{ Pid int }](d.t, wantAnswer(d.t, d.agent, "GET status", "", 200)).Pid
}

// requestDuringTrial asks each front for an install, and returns once the binary on trial has all that it takes.
func (d *shippedDevice) requestDuringTrial(prefix string) []*frontRequest {
	requests := d.installOnEach(prefix)
	d.waitAcknowledged()
	d.wantRuns(0, requests...)
	return requests
}

// keep ends a trial well.
func (d *shippedDevice) keep() {
	d.agent.Stop()
	d.agent.Set("trial-settle", "0s")
	d.agent.Start()
}

func (d *shippedDevice) wantVersion(version string) {
	d.t.Helper()
	want(d.t, "the running binary", rig.Must(d.t, fmt.Sprintf("/proc/%d/exe", d.agent.Pid()), "version"), "sm-agent "+version+"\n")
}

// wantOnce checks requests that are to have succeeded with one run and one final status.
func (d *shippedDevice) wantOnce(requests []*frontRequest) {
	d.t.Helper()
	d.wantOutcome("", requests...)
	d.wantRuns(1, requests...)
	for _, r := range requests {
		want(d.t, "final statuses of "+r.name, len(r.outcomes()), 1)
	}
}

func TestReleasedBinaryUpdatesItself(t *testing.T) {
	t.Parallel()
	for _, front := range []string{"tedge", "te", "fleet", "socket"} {
		t.Run(front, func(t *testing.T) {
			d := newShippedDevice(t, allFronts...)
			before := d.installOnEach("before")
			d.wantOutcome("", before...)

			failed, pid := d.beginTrial(front, rig.Binary(t), rig.Version)
			first := d.requestDuringTrial("first")
			rig.Check(t, syscall.Kill(pid, syscall.SIGKILL))
			d.wantOutcome("rolled back", failed)
			d.wantOnce(first)
			d.wantVersion(rig.FirstVersion)

			kept, _ := d.beginTrial(front, rig.Binary(t), rig.Version)
			second := d.requestDuringTrial("second")
			d.keep()
			d.wantOutcome("", kept)
			d.wantVersion(rig.Version)
			d.wantWorking()
			d.wantOutcome("rolled back", failed)
			d.wantOnce(slices.Concat(before, first, second))
		})
	}
}

func TestReleasedBinaryIsReturnedToAndLeftAgain(t *testing.T) {
	d := newShippedDevice(t, allFronts...)
	all := d.retainOnEach()
	d.wantOutcome("", all...)
	var during []*frontRequest
	for i, c := range [][2]string{{rig.Binary(t), rig.Version}, {rig.FirstRelease(t), rig.FirstVersion}, {rig.Binary(t), rig.Version}} {
		d.agent.Stop()
		d.agent.Set("trial-settle", "1h")
		d.start()
		d.waitIdle()
		update, _ := d.beginTrial("tedge", c[0], c[1])
		during = append(during, d.requestDuringTrial(fmt.Sprint("trial", i))...)
		d.keep()
		d.wantOutcome("", update)
		d.wantOnce(during)
		d.wantVersion(c[1])
	}
	d.wantWorking()
	d.wantOutcome("", all...)
	d.wantRuns(1, all...)
}
