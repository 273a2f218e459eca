package ddi_test

import (
	"testing"

	ft "sm-agent/fleet/internal/fleettest"
)

func TestPollTellsOfAnotherRun(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		d := s.agent("unit")
		toldOfOther := func(run string) bool {
			return d.want(200, "GET", "", "", "X-Run-Id: "+run).header.Get("X-Other-Run") != ""
		}
		ft.Want(t, "one run", []bool{toldOfOther("a"), toldOfOther(""), toldOfOther("a")}, []bool{false, false, false})
		d.want(200, "PUT", "/configData", `{"data":{"k":"v"}}`) // so the unit is read again
		ft.Want(t, "two runs", []bool{toldOfOther("b"), toldOfOther("b"), toldOfOther("a")}, []bool{true, false, true})
	})
}
