package core_test

import (
	"sync"
	"testing"
	"time"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

// inStage returns the devices that are offered something.
func inStage(w *ft.World, devices []*core.Device) (in []*core.Device) {
	w.Tick()
	for _, d := range devices {
		if ft.Must(w.Next(w.Ctx, d)).Action != 0 {
			in = append(in, d)
		}
	}
	return in
}

func TestInstallFailuresGate(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 20)
		id := w.Release("1", staged(w, core.Rules{Percent: 50, MaxInstallFailures: 20, MinReached: 50, SoakDays: 1})).ID
		stage := inStage(w, devices)
		w.Poll(stage[:2], core.Failed)
		w.Poll(stage[2:4], core.Succeeded)
		wantCampaign(w, id, core.Started, 1, "4 of 10 units have reported, and 5 must")
		w.Poll(stage[4:5], core.Succeeded)
		wantCampaign(w, id, core.Started, 1, "2 of 5 units failed to install") // at the limit, and too many so far
		w.Poll(stage[5:6], core.Failed)
		k := wantCampaign(w, id, core.Canceled, 1, "3 of 10 units failed to install (30%), and 20% may")
		ft.Want(t, "figures", k.Groups[0].Figures, core.Figures{Installed: 3, InstallFailed: 3, Total: 6})
		ft.Want(t, "offers after the stop", inStage(w, devices), nil)
	})
}

func TestRunFailuresCountOnceForAUnitAndStopALaterStage(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 10)
		for _, d := range devices {
			ft.Must(w.AddClaim(w.Ctx, w.OEM, core.Claim{UnitID: d.ID, Name: "second driver"}))
		}
		id := w.Release("1", staged(w, core.Rules{Percent: 50, MaxRunFailures: 20, MinReached: 100, SoakDays: 3})).ID
		stage := w.Poll(inStage(w, devices), core.Succeeded)
		for range 5 {
			ft.Check(t, w.ReportRunFailure(w.Ctx, stage[0].ID, "pkg", "app", "1", "it crashed"))
		}
		ft.Check(t, w.ReportRunFailure(w.Ctx, stage[1].ID, "pkg", "app", "0.9", "that was the old one"))
		ft.Want(t, "figures", wantCampaign(w, id, core.Started, 1, "2027-03-25").Groups[0].Figures,
			core.Figures{Installed: 5, RunFailed: 1, Total: 5})
		w.Pass(72 * time.Hour)
		wantCampaign(w, id, core.Started, 2, "")
		ft.Check(t, w.AddRunFailure(w.Ctx, w.OEM, core.RunFailure{UnitID: stage[1].ID, ServiceID: w.App.ID}))
		wantCampaign(w, id, core.Canceled, 2, "in stage 1, 2 of 5 units failed to run")
	})
}

func TestStageFilter(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		rest := w.Enrol("labXa", 8)
		id := w.Release("1", staged(w, core.Rules{Percent: 50, MinReached: 100, Filter: &core.StageFilter{Units: []string{"LAB_*"}}})).ID
		wantCampaign(w, id, core.Started, 1, "no unit")
		lab := w.Enrol("lab_a", 2)
		ft.Want(t, "the stage", inStage(w, append(rest, lab...)), lab)
		w.Poll(lab, core.Succeeded)
		wantCampaign(w, id, core.Started, 2, "0 of 8")
	})
}

func TestPickIsRandom(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices, picked := w.Enrol("unit", 10), map[int64]bool{}
		for _, label := range []string{"a", "b", "c", "d", "e", "f", "g", "h"} {
			w.Release(label, core.NewCampaign{Kind: core.Regular})
			for _, d := range inStage(w, devices) {
				picked[d.ID] = true
			}
		}
		ft.Want(t, "more than one pair was picked in eight campaigns", len(picked) > 2, true)
	})
}

func TestOfflineUnitGivesItsPlaceToOneThatAppears(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 5)
		w.Pass(time.Hour)
		id := w.Release("1", core.NewCampaign{Kind: core.Regular}).ID
		first, appears := inStage(w, devices)[0], devices[0]
		if appears == first {
			appears = devices[1]
		}
		ft.Check(t, w.Seen(w.Ctx, []int64{appears.ID}))
		ft.Want(t, "the canary", inStage(w, devices), []*core.Device{appears})
		wantCampaign(w, id, core.Started, 1, "0 of 1")
	})
}

func TestLateUnitsJoinUnderTheSameGates(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 5)
		installed(w, devices)
		id := w.Release("2", core.NewCampaign{Kind: core.Regular}).ID
		w.Poll(inStage(w, devices), core.Succeeded)
		devices = append(devices, w.Enrol("late", 15)...)
		w.Poll(inStage(w, devices), core.Succeeded)
		wantVersions(w, "[{1 16} {2 4}]") // a fifth has the new one, and the other newcomers get the released one
		wantCampaign(w, id, core.Started, 1, "gathered")
		w.Pass(24 * time.Hour)
		w.Poll(inStage(w, devices), core.Succeeded)
		wantCampaign(w, id, core.Finished, 2, "16 of 16")
	})
}

func TestUnitsAfterAStoppedCampaignGetTheVersionBefore(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 5)
		installed(w, devices)
		id := w.Release("2", core.NewCampaign{Kind: core.Regular}).ID
		w.Poll(inStage(w, devices), core.Failed)
		wantCampaign(w, id, core.Canceled, 1, "")
		ft.Want(t, "the version", offered(w, inStage(w, w.Enrol("late", 1))[0]).Version, "1")
	})
}

func TestReviewsAtOnceAdvanceAStageOnce(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 10)
		id := w.Release("1", staged(w, core.Rules{Percent: 20, MinReached: 100})).ID
		w.Poll(inStage(w, devices), core.Succeeded)
		var reviews sync.WaitGroup
		for range 8 {
			reviews.Go(w.Tick)
		}
		reviews.Wait()
		wantCampaign(w, id, core.Started, 2, "0 of 8")
		ft.Want(t, "advances", ft.Must(w.DB.Int(w.Ctx, "SELECT count(*) FROM decisions WHERE verdict = 'advanced'")), 1)
	})
}

func TestLateUnitWhoseCanaryIsCanceledGetsTheReleasedVersion(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *ft.World) {
		installed(w, nil)
		id := w.Release("2", core.NewCampaign{Kind: core.Regular}).ID
		late := w.Enrol("late", 1)
		wantCampaign(w, id, core.Started, 1, "0 of 1")
		steer(w, id, core.Cancel)
		w.Poll(inStage(w, late), core.Succeeded)
		wantVersions(w, "[{1 1}]")
	})
}
