package core_test

import (
	"strings"
	"testing"
	"time"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

func TestBlacklistHoldsOnEveryPath(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 3)
		ft.Must(w.SetTag(w.Ctx, w.Provider, w.App.ID, named(""), "a"))
		v := ft.Must(w.AddVersion(w.Ctx, w.Provider, w.App.ID, "1"))
		ft.Must(w.AddArtifact(w.Ctx, w.Provider, core.Artifact{VersionID: v.ID, Filename: "app.tgz"}, strings.NewReader("bytes")))
		first := ft.Must(w.AddCampaign(w.Ctx, w.Provider, core.NewCampaign{ServiceID: w.App.ID, Kind: core.Critical})).ID
		w.Poll(inStage(w, devices[:1]), core.Failed)
		offered(w, devices[1])
		ft.Must(w.ArtifactFor(w.Ctx, devices[1].ID, v.ID, "app.tgz", ""))

		ft.Must(w.AddBan(w.Ctx, w.OEM, core.Ban{ServiceID: w.App.ID}))
		_, err := w.ArtifactFor(w.Ctx, devices[1].ID, v.ID, "app.tgz", "")
		ft.WantFault(t, err, core.NotFound, "artifact")
		steer(w, first, core.Retry)
		devices = append(devices, w.Enrol("late", 1)...)
		for _, n := range []core.NewCampaign{
			{Kind: core.Regular}, {Kind: core.SemiManual, Tag: "a"}, {Kind: core.Manual}, {Kind: core.Critical},
		} {
			if k := w.Release("for "+string(n.Kind), n); n.Kind == core.Manual {
				ft.Must(w.SetMembers(w.Ctx, w.Provider, k.ID, named(""), true))
				steer(w, k.ID, core.Start)
			}
			w.Tick()
			ft.Want(t, "units served by a "+string(n.Kind)+" update", w.Poll(devices, core.Succeeded), nil)
		}

		ft.Check(t, w.DeleteBan(w.Ctx, w.OEM, w.OEM.OwnerID, w.App.ID))
		w.Poll(inStage(w, devices), core.Succeeded)
		wantVersions(w, "[{for critical 4}]")
	})
}

func TestEndOfAPartnershipStopsAndHides(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 2)
		w.Release("1", core.NewCampaign{Kind: core.Critical})
		w.Tick()
		ft.Check(t, w.DeletePartner(w.Ctx, w.OEM, w.OEM.OwnerID, w.Provider.OwnerID))
		ft.Want(t, "offers", inStage(w, devices), nil)
		ft.Want(t, "claims that the provider sees", ft.Must(w.Claims(w.Ctx, w.Provider, core.ClaimQuery{})).Total, 0)
	})
}

func TestRemovalDropsTheAssociationAndUninstallsWithTheLastClaim(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 1)
		second := ft.Must(w.AddClaim(w.Ctx, w.OEM, core.Claim{UnitID: devices[0].ID, Name: "guest"}))
		installed(w, devices)
		all := named("")
		all.DryRun = true
		ft.Want(t, "a dry run", ft.Must(w.Dissociate(w.Ctx, w.Provider, w.App.ID, all)), core.Count{Claims: 2, Units: 1})
		ft.Check(t, w.DeleteClaim(w.Ctx, w.OEM, second.ID))
		ft.Want(t, "work while a claim is left", offered(w, devices[0]), nil)
		ft.Must(w.Dissociate(w.Ctx, w.Provider, w.App.ID, named("")))
		ft.Want(t, "instances", ft.Must(w.Instances(w.Ctx, w.Provider, core.InstanceQuery{})).Total, 0)
		ft.Want(t, "a removal", offered(w, devices[0]).Remove, true)
		w.Poll(devices, core.Succeeded)

		ft.Must(w.Associate(w.Ctx, w.Provider, w.App.ID, named("")))
		wantVersions(w, "[{ 1}]")
		w.Poll(inStage(w, devices), core.Succeeded)
		wantVersions(w, "[{1 1}]")
	})
}

func TestInstallForABusinessUserIsACampaign(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		ft.Check(t, w.Unsubscribe(w.Ctx, w.Provider, 1))
		installed(w, nil)
		devices := w.Enrol("unit", 12)
		customer := ft.Must(w.SaveBusinessUser(w.Ctx, w.OEM, core.BusinessUser{Name: "Couriers"}))
		for _, d := range devices[:10] {
			ft.Check(t, w.SetUnit(w.Ctx, w.OEM, d.ID, core.UnitSettings{BusinessUserID: customer.ID}))
		}
		subscription := core.Subscription{ServiceID: w.App.ID, OEMID: w.OEM.OwnerID, BusinessUserID: customer.ID}
		out := ft.Must(w.Subscribe(w.Ctx, w.Provider, subscription, false))
		wantCampaign(w, out.CampaignID, core.Started, 1, "0 of 2")
		ft.Want(t, "the canary", len(inStage(w, devices)), 2)
		ft.Must(w.Associate(w.Ctx, w.Provider, w.App.ID, named("unit-11")))
		ft.Want(t, "one claim gets it with no campaign", len(inStage(w, devices[11:])), 1)
	})
}

func TestSchedules(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		schedule := func(timetable string, inUTC bool) int64 {
			return ft.Must(w.SaveSchedule(w.Ctx, w.OEM, core.Schedule{Name: timetable, Timetable: timetable, InUTC: inUTC})).ID
		}
		d := w.Enrol("unit", 1)[0]
		wantHours := func(want string) {
			t.Helper()
			work := offered(w, d)
			ft.Want(t, "the hours sent", work.Timetable+" "+work.Timezone, want)
		}
		id := w.Release("1", core.NewCampaign{Kind: core.Regular}).ID
		w.Tick()
		wantHours(" ")
		customer := core.BusinessUser{Name: "b", ScheduleID: schedule("Sun 01:00-02:00", false)}
		unit := core.UnitSettings{BusinessUserID: ft.Must(w.SaveBusinessUser(w.Ctx, w.OEM, customer)).ID}
		ft.Check(t, w.SetUnit(w.Ctx, w.OEM, d.ID, unit))
		wantHours("Sun 01:00-02:00 local")
		ft.Check(t, w.ScheduleCampaign(w.Ctx, w.OEM, id, core.CampaignSchedule{ScheduleID: schedule("Sat 01:00-02:00", true)}))
		wantHours("Sat 01:00-02:00 UTC")
		unit.ScheduleID, unit.Timezone = schedule("22:00-06:00", false), "Asia/Tokyo"
		ft.Check(t, w.SetUnit(w.Ctx, w.OEM, d.ID, unit))
		wantHours("22:00-06:00 Asia/Tokyo")
		ft.WantFault(t, w.DeleteSchedule(w.Ctx, w.OEM, unit.ScheduleID), core.Conflict, "in use")
		w.Poll([]*core.Device{d}, core.Succeeded)

		// For a client that cannot keep a schedule, the server does. It is 21:00 in Tokyo.
		d.Attributes = core.Attributes{}
		w.Release("2", core.NewCampaign{Kind: core.Regular})
		w.Tick()
		offer := ft.Must(w.Next(w.Ctx, d))
		ft.Want(t, "the offer before the window", []int64{offer.Action, int64(offer.Until.Sub(w.Clock()))}, []int64{0, int64(time.Hour)})
		w.Pass(time.Hour)
		w.Poll([]*core.Device{d}, core.Succeeded)
		wantVersions(w, "[{2 1}]")
		w.Pass(12 * time.Hour)
		w.Release("3", core.NewCampaign{Kind: core.Critical})
		w.Tick()
		wantHours(" ")

		_, err := w.SaveSchedule(w.Ctx, w.OEM, core.Schedule{Name: "bad", Timetable: "Mon 25:00-26:00"})
		ft.WantFault(t, err, core.Invalid, "timetable")
		ft.WantFault(t, w.SetUnit(w.Ctx, w.OEM, d.ID, core.UnitSettings{Timezone: "Mars/Olympus"}), core.Invalid, "timezone")
	})
}

func TestEachUnitGetsTheArtifactForItsCPU(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 2)
		devices[1].Attributes[core.ArchAttribute] = "arm64"
		v := ft.Must(w.AddVersion(w.Ctx, w.Provider, w.App.ID, "1"))
		add := func(arch string) error {
			_, err := w.AddArtifact(w.Ctx, w.Provider, core.Artifact{VersionID: v.ID, Filename: "app", Arch: arch}, strings.NewReader("for "+arch))
			return err
		}
		ft.Check(t, add("armv6"))
		ft.Check(t, add("armv7"))
		id := ft.Must(w.AddCampaign(w.Ctx, w.Provider, core.NewCampaign{ServiceID: w.App.ID, Kind: core.Critical})).ID
		w.Tick()
		ft.WantFault(t, add("arm64"), core.Conflict, "no longer change")
		ft.Want(t, "the artifact", offered(w, devices[0]).Artifact.Arch, "armv7")
		_, err := w.Fetch(w.Ctx, devices[1], ft.Must(w.Next(w.Ctx, devices[1])).Action)
		ft.WantFault(t, err, core.NotFound, "action")
		failed := ft.Must(w.Actions(w.Ctx, w.Provider, core.ActionQuery{CampaignID: id, State: "failed"})).Items
		ft.Want(t, "the failure", failed[0].Detail, `Version 1 has no artifact for the unit's arch "arm64"`)
	})
}

func TestUnitThatWasBlockedInMidInstallCatchesUp(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		installed(w, nil)
		devices := w.Enrol("unit", 1)
		offered(w, inStage(w, devices)[0])
		ft.Check(t, w.BlockUnit(w.Ctx, w.OEM, devices[0].ID))
		ft.Check(t, w.ApproveUnit(w.Ctx, w.OEM, devices[0].ID))
		ft.Want(t, "served while it is asked to cancel", w.Poll(inStage(w, devices), core.Succeeded), nil)
		w.Poll(inStage(w, devices), core.Succeeded)
		wantVersions(w, "[{1 1}]")
		w.Tick()
		ft.Want(t, "services left to review", ft.Must(w.Due(w.Ctx)), nil)
	})
}

func TestRemovalOutlastsABlockButNotTheServicesReturn(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 2)
		ft.Must(w.SetTag(w.Ctx, w.Provider, w.App.ID, named(""), "a"))
		w.Release("1", core.NewCampaign{Kind: core.SemiManual, Tag: "a"}) // which releases nothing
		w.Poll(inStage(w, devices), core.Succeeded)
		w.Tick()
		ft.Must(w.Dissociate(w.Ctx, w.Provider, w.App.ID, named("")))
		ft.Check(t, w.BlockUnit(w.Ctx, w.OEM, devices[0].ID))
		ft.Check(t, w.ApproveUnit(w.Ctx, w.OEM, devices[0].ID))
		ft.Must(w.Associate(w.Ctx, w.Provider, w.App.ID, named("unit-1")))
		ft.Want(t, "units with a removal", inStage(w, devices), devices[:1])
	})
}

// subscribeCouriers gives the service to a new business user with these devices, and returns the campaign.
func subscribeCouriers(w *ft.World, devices []*core.Device) int64 {
	customer := ft.Must(w.SaveBusinessUser(w.Ctx, w.OEM, core.BusinessUser{Name: "Couriers"}))
	for _, d := range devices {
		ft.Check(w.T, w.SetUnit(w.Ctx, w.OEM, d.ID, core.UnitSettings{BusinessUserID: customer.ID}))
	}
	subscription := core.Subscription{ServiceID: w.App.ID, OEMID: w.OEM.OwnerID, BusinessUserID: customer.ID}
	return ft.Must(w.Subscribe(w.Ctx, w.Provider, subscription, false)).CampaignID
}

func TestInstallForABusinessUserKeepsNoUnitFromARunningUpdate(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("old", 5)
		installed(w, devices)
		ft.Check(t, w.Unsubscribe(w.Ctx, w.Provider, 1))
		update := w.Release("2", core.NewCampaign{Kind: core.Regular}).ID
		w.Poll(inStage(w, devices), core.Succeeded)
		w.Pass(time.Minute)
		devices = append(devices, w.Enrol("van", 5)...)
		install := subscribeCouriers(w, devices[5:])
		w.Poll(inStage(w, devices[5:]), core.Succeeded)
		for range 3 {
			w.Poll(inStage(w, devices), core.Succeeded)
			w.Pass(24 * time.Hour)
		}
		wantCampaign(w, update, core.Finished, 2, "")
		wantCampaign(w, install, core.Finished, 2, "")
		wantVersions(w, "[{2 10}]")
	})
}

func TestInstallForABusinessUserCanBeRetriedBesideAnEarlierPilot(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		ft.Check(t, w.Unsubscribe(w.Ctx, w.Provider, 1))
		installed(w, nil)
		w.Release("2", core.NewCampaign{Kind: core.SemiManual, Tag: "pilot"})
		w.Pass(time.Minute)
		devices := w.Enrol("van", 1)
		id := subscribeCouriers(w, devices)
		w.Poll(inStage(w, devices), core.Failed)
		wantCampaign(w, id, core.Canceled, 1, "")
		ft.Want(t, "retried", steer(w, id, core.Retry).Units, 1)
	})
}

func TestRunningCriticalUpdateInstallsForABusinessUserItself(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		w.Enrol("absent", 1)
		ft.Check(t, w.Unsubscribe(w.Ctx, w.Provider, 1))
		id := w.Release("1", core.NewCampaign{Kind: core.Critical}).ID
		ft.Want(t, "a second campaign", subscribeCouriers(w, w.Enrol("van", 5)), 0)
		wantCampaign(w, id, core.Started, 1, "0 of 6")
	})
}
