package web_test

import (
	"testing"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

// onService opens the page of a service that has ten units, and the versions 1 and 2.
func onService(t *testing.T) (site, *tab, []*core.Device) {
	s := newSite(t)
	devices := s.Enrol("unit", 10)
	ft.Must(s.AddVersion(s.Ctx, s.Provider, s.App.ID, "1"))
	ft.Must(s.AddVersion(s.Ctx, s.Provider, s.App.ID, "2"))
	b := s.as(t, core.Manager, s.Provider)
	b.open("/app/services/%d", s.App.ID)
	return s, b, devices
}

// served lets the jobs run and the devices poll, and returns the ids of those that had work.
func (s site) served(devices []*core.Device, outcome core.ActionState) (ids []int64) {
	s.Tick()
	for _, d := range s.Poll(devices, outcome) {
		ids = append(ids, d.ID)
	}
	s.Tick()
	return ids
}

func TestCriticalUpdateAndRollback(t *testing.T) {
	s, b, devices := onService(t)
	b.press("Critical Update")
	b.see("10 units will get version 2")
	ft.Want(t, "campaigns before it is confirmed", ft.Must(s.Campaigns(s.Ctx, s.Admin, core.CampaignQuery{})).Total, 0)
	b.submit("Update all now")
	ft.Want(t, "served", len(s.served(devices, core.Succeeded)), 10)
	b.press("Service Statistic")
	b.see("Finished", "10 units on version 2")
	b.press("app", "Roll back to this")
	b.see("10 units will get version 1")
	b.submit("Roll back now")
	s.served(devices[:3], core.Succeeded)
	b.press("app", "Service Statistic")
	b.see("7 units on version 2", "3 units on version 1", "Waiting: 7 claims")
	b.shoot("statistic")
	b.press("3 units on version 1")
	b.see("1–3 of 3")
}

func TestRegularUpdateStopsAtItsCanaryAndIsSteered(t *testing.T) {
	s, b, devices := onService(t)
	b.press("Regular Update")
	b.fill("Start date (UTC)", "2027-04-01T08:30")
	b.see("10 units will get version 2", "The first stage has 2 units")
	b.shoot("dialog")
	b.submit("Start update")
	b.see("Waiting for its start date, 2027-04-01 08:30 UTC")
	steer := func(label, outlook string) {
		t.Helper()
		b.press(label)
		b.see(outlook)
		b.submit(label)
	}
	steer("Start now", "10 units will get")
	ft.Want(t, "the canary", len(s.served(devices, core.Failed)), 2)
	b.press("Failed units")
	b.see("Stopped: in stage 1, 2 of 2 units failed to install", "1–2 of 2")
	b.shoot("stopped")
	steer("Retry failed units", "2 units will be tried again")
	steer("Pause", "2 units will be held back")
	ft.Want(t, "served in a pause", s.served(devices, core.Succeeded), nil)
	steer("Resume", "2 units will be served again")
	steer("Cancel campaign", "2 units will have the update withdrawn")
	b.see("Canceled by apps-manager")
}

func TestTaggedClaims(t *testing.T) {
	s, b, devices := onService(t)
	b.press("Tagged Grid", "Select unit-1", "Select unit-2", "Add to tag")
	b.fill("Tag", "pilots")
	b.see("2 claims on 2 units")
	b.submit("Add")
	b.press("Select unit-2", "Remove tag")
	b.see("1 claim on 1 unit")
	b.submit("Remove")
	b.see("pilots 1")
	b.shoot("grid")
	b.press("unit-5", "Edit tag")
	b.fill("Tag", "pilots")
	b.submit("Save")
	b.see("Claim Detail", "pilots")
	b.shoot("claim")
	b.press("app", "Update Tagged Claims")
	b.fill("Version", "1")
	b.see("2 units will get version 1")
	b.submit("Update")
	ft.Want(t, "served", s.served(devices, core.Succeeded), []int64{devices[1].ID, devices[5].ID})
}

func TestCustomClaims(t *testing.T) {
	s, b, devices := onService(t)
	b.press("Update Custom Claims")
	b.fill("Version", "1")
	b.submit("Pick claims")
	b.press("Select unit-3", "Select unit-4", "Select unit-7", "Add to group")
	b.see("has 3 claims")
	b.until(`return scope.querySelectorAll('tbody .badge.busy').length === 3`)
	b.shoot("grid")
	b.fill("In the group or not", "In the group")
	b.see("1–3 of 3")
	b.press("Select unit-4", "Remove from group")
	b.see("has 2 claims")
	ft.Want(t, "served before Update", s.served(devices, core.Succeeded), nil)
	update := func(outlook string) {
		b.press("Update")
		b.see(outlook)
		b.submit("Start now")
		ft.Want(t, "served", s.served(devices, core.Succeeded), []int64{devices[3].ID, devices[7].ID})
	}
	update("2 units will get version 1")
	b.press("app", "Update Custom Claims")
	b.fill("Custom group", "Group 1, used for 1")
	b.submit("Pick claims")
	update("2 units will get version 2")
}

func TestInstallAndRemoveAllThatAFilterPicks(t *testing.T) {
	s, b, _ := onService(t)
	s.Enrol("van", 55)
	b.press("Claims")
	b.fill("Search claims and units", "van")
	b.press("Select all 55", "Remove service")
	b.see("55 claims on 55 units")
	b.submit("Remove")
	b.press("Install", "Select van-0", "Select unit-0", "Install service")
	b.see("1 claim on 1 unit")
	b.submit("Install")
	ft.Want(t, "claims", ft.Must(s.Statistics(s.Ctx, s.Provider, s.App.ID)).Claims, 11)
}
