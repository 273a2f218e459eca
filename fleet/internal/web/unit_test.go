package web_test

import (
	"testing"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

func TestUnitPageShowsTheAgentsWarnings(t *testing.T) {
	s := newSite(t)
	unit := s.Enrol("unit", 1)[0].ID
	ft.Check(t, s.SetAttributes(s.Ctx, unit, "merge", core.Attributes{"old-hold": "pump since 2027-01-04", "clone": "other hardware"}))
	b := s.as(t, core.Viewer, s.OEM)
	b.open("/app/units/%d", unit)
	b.see("Updates are held by", "pump since 2027-01-04", "May be a clone", "other hardware")
}
