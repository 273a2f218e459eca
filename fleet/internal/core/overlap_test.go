package core_test

import (
	"testing"
	"time"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

// pilot starts a semi-manual update of every claim.
func pilot(w *ft.World, label string) int64 {
	ft.Must(w.SetTag(w.Ctx, w.Provider, w.App.ID, named(""), "pilot"))
	id := w.Release(label, core.NewCampaign{Kind: core.SemiManual, Tag: "pilot"}).ID
	w.Tick()
	return id
}

func TestListFollowsACampaignThatHasEnded(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		wantListed := func(what string, want core.Figures) {
			t.Helper()
			w.Tick()
			ft.Want(t, what, ft.Must(w.Campaigns(w.Ctx, w.Provider, core.CampaignQuery{})).Items[0].Groups[0].Figures, want)
			ft.Want(t, "services left to review", ft.Must(w.Due(w.Ctx)), nil)
		}
		devices := w.Enrol("unit", 3)
		installed(w, devices)
		ft.Check(t, w.ReportRunFailure(w.Ctx, devices[0].ID, "pkg", "app", "1", "it crashed"))
		wantListed("after a run failure", core.Figures{Installed: 3, RunFailed: 1, Total: 3})
		ft.Must(w.Dissociate(w.Ctx, w.Provider, w.App.ID, named("unit-1")))
		wantListed("after a removal", core.Figures{Installed: 2, RunFailed: 1, Total: 2})
		ft.Check(t, w.DeleteUnit(w.Ctx, w.OEM, devices[2].ID))
		wantListed("after a deletion", core.Figures{Installed: 1, RunFailed: 1, Total: 1})

		id := pilot(w, "2")
		work := offered(w, devices[0])
		steer(w, id, core.Cancel)
		w.Tick()
		ft.Check(t, w.Report(w.Ctx, devices[0].ID, core.Feedback{Action: work.ID, State: core.Succeeded}))
		wantListed("after a unit that went on", core.Figures{Installed: 1, Total: 1})
	})
}

func TestUnitThatWasLeftToACanceledPilotGetsTheReleasedVersion(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 1)
		first := w.Release("1", core.NewCampaign{Kind: core.Critical}).ID
		w.Tick()
		id := pilot(w, "2")
		inStage(w, devices)
		wantCampaign(w, first, core.Finished, 1, "0 of 0")
		steer(w, id, core.Cancel)
		w.Poll(inStage(w, devices), core.Succeeded)
		wantVersions(w, "[{1 1}]")
	})
}

func TestCriticalUpdateThatFinishesDuringACancellationStillReachesTheUnit(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 2)
		id := w.Release("1", core.NewCampaign{Kind: core.Critical}).ID
		offered(w, inStage(w, devices)[0])
		ft.Check(t, w.BlockUnit(w.Ctx, w.OEM, devices[0].ID))
		ft.Check(t, w.ApproveUnit(w.Ctx, w.OEM, devices[0].ID))
		w.Poll(inStage(w, devices[1:]), core.Succeeded)
		wantCampaign(w, id, core.Finished, 1, "1 of 1")
		w.Poll(devices, core.Succeeded)
		w.Poll(inStage(w, devices), core.Succeeded)
		wantVersions(w, "[{1 2}]")
	})
}

func TestRegularUpdateLeavesAUnitThatIsAheadAndGoingFurther(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 1)
		first := ft.Must(w.AddVersion(w.Ctx, w.Provider, w.App.ID, "1"))
		pilot(w, "2")
		w.Poll(devices, core.Succeeded)
		pilot(w, "3")
		ft.Must(w.AddCampaign(w.Ctx, w.Provider, core.NewCampaign{ServiceID: w.App.ID, Kind: core.Regular, VersionID: first.ID}))
		ft.Want(t, "the version", offered(w, inStage(w, devices)[0]).Version, "3")
	})
}

func TestRollbackReachesAFailedUnitWhoseRetryItWithdraws(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 1)
		good := installed(w, devices)
		id := pilot(w, "2")
		w.Poll(devices, core.Failed)
		steer(w, id, core.Retry)
		ft.Must(w.AddCampaign(w.Ctx, w.Provider, core.NewCampaign{ServiceID: w.App.ID, Kind: core.Critical, VersionID: good.VersionID}))
		ft.Want(t, "rolled back", inStage(w, devices), devices)
	})
}

func TestServiceThatWasRemovedInMidInstallCanBeGivenAgain(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		installed(w, nil)
		devices := w.Enrol("unit", 1)
		work := offered(w, inStage(w, devices)[0])
		ft.Must(w.Dissociate(w.Ctx, w.Provider, w.App.ID, named("")))
		ft.Check(t, w.Report(w.Ctx, devices[0].ID, core.Feedback{Action: work.ID, State: core.Succeeded}))
		w.Poll(devices, core.Succeeded)
		ft.Must(w.Associate(w.Ctx, w.Provider, w.App.ID, named("")))
		w.Poll(inStage(w, devices), core.Succeeded)
		wantVersions(w, "[{1 1}]")
	})
}

// installForVans releases version 1, and has the canary of a business user's install take it.
func installForVans(w *ft.World) (vans []*core.Device, campaign int64) {
	ft.Check(w.T, w.Unsubscribe(w.Ctx, w.Provider, 1))
	installed(w, nil)
	vans = w.Enrol("van", 5)
	campaign = subscribeCouriers(w, vans)
	w.Poll(inStage(w, vans), core.Succeeded)
	wantCampaign(w, campaign, core.Started, 1, "gathered")
	return vans, campaign
}

func TestInstallWithNoUnitLeftFinishes(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *ft.World) {
		ft.Check(w.T, w.Unsubscribe(w.Ctx, w.Provider, 1))
		installed(w, nil)
		w.Release("2", core.NewCampaign{Kind: core.Regular})
		id := subscribeCouriers(w, w.Enrol("van", 1))
		pilot(w, "3")
		wantCampaign(w, id, core.Finished, 2, "0 of 0")
	})
}

func TestUnitsThatLeaveABusinessUserDuringItsInstallGetTheReleasedVersion(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		vans, _ := installForVans(w)
		for _, d := range vans {
			ft.Check(t, w.SetUnit(w.Ctx, w.OEM, d.ID, core.UnitSettings{}))
		}
		w.Poll(inStage(w, vans), core.Succeeded)
		wantVersions(w, "[{1 5}]")
	})
}

func TestInstallOutlastsARegularUpdateThatIsCanceled(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *ft.World) {
		vans, _ := installForVans(w)
		steer(w, w.Release("2", core.NewCampaign{Kind: core.Regular}).ID, core.Cancel)
		w.Pass(24 * time.Hour)
		w.Poll(inStage(w, vans), core.Succeeded)
		wantVersions(w, "[{1 5}]")
	})
}

func TestCanceledInstallServesNoMore(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		vans, id := installForVans(w)
		w.Pass(24 * time.Hour)
		wantCampaign(w, id, core.Started, 2, "0 of 4")
		steer(w, id, core.Cancel)
		ft.Want(t, "offers", inStage(w, vans), nil)
	})
}
