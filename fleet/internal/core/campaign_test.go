package core_test

import (
	"strings"
	"testing"
	"time"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

func TestMain(m *testing.M) { ft.Main(m) }

func inWorld(t *testing.T, test func(*testing.T, *ft.World)) {
	ft.OnBoth(t, func(t *testing.T, database string) { test(t, ft.NewWorld(t, database)) })
}

// wantCampaign lets the jobs run, and checks a campaign's state and a part of its reason.
func wantCampaign(w *ft.World, id int64, state core.State, stage int64, reason string) core.Campaign {
	w.T.Helper()
	w.Tick()
	k := ft.Must(w.Campaign(w.Ctx, w.Provider, id))
	if k.State != state || k.Stage != stage || !strings.Contains(k.Reason, reason) {
		w.T.Fatalf("got %s in stage %d: %s\nwant %s in stage %d: %s", k.State, k.Stage, k.Reason, state, stage, reason)
	}
	return k
}

func TestRegularUpdateIsACanaryADayAndThenTheRest(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		absent := w.Enrol("absent", 10)
		w.Pass(time.Hour)
		present := w.Enrol("present", 10)
		id := w.Release("1", core.NewCampaign{Kind: core.Regular}).ID
		k := wantCampaign(w, id, core.Started, 1, "0 of 4 units have reported")
		ft.Want(t, "groups", []bool{k.Groups[0].Enabled, k.Groups[1].Enabled}, []bool{true, false})
		ft.Want(t, "the canary, of online units", len(w.Poll(present, core.Succeeded)), 4)
		wantCampaign(w, id, core.Started, 1, "until 2027-03-23 13:00 UTC")
		w.Pass(24*time.Hour - time.Second)
		wantCampaign(w, id, core.Started, 1, "gathered")
		w.Pass(time.Second)
		wantCampaign(w, id, core.Started, 2, "0 of 16")
		ft.Want(t, "the rest", len(w.Poll(append(present, absent[1:]...), core.Succeeded)), 15)
		wantCampaign(w, id, core.Finished, 2, "15 of 16 units installed")
		ft.Want(t, "one that appears at last", len(w.Poll(absent, core.Succeeded)), 1)
		late := w.Enrol("late", 1)
		w.Tick()
		ft.Want(t, "one that enrols afterwards", len(w.Poll(late, core.Succeeded)), 1)
		ft.Want(t, "versions", ft.Must(w.Statistics(w.Ctx, w.Provider, w.App.ID)).Versions, []core.Tally{{Value: "1", Count: 21}})
	})
}

func TestBadVersionStopsAtItsCanary(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 10)
		id := w.Release("1", core.NewCampaign{Kind: core.Regular}).ID
		w.Tick()
		w.Poll(devices, core.Failed)
		wantCampaign(w, id, core.Canceled, 1, "2 of 2 units failed to install")
		ft.Want(t, "failed claims", ft.Must(w.Instances(w.Ctx, w.Provider, core.InstanceQuery{InstanceFilter: core.InstanceFilter{Status: "failed"}})).Total, 2)
		ft.Want(t, "units to retry", ft.Must(w.Steer(w.Ctx, w.Provider, id, core.Retry, false)).Units, 2)
		ft.Want(t, "retried", len(w.Poll(devices, core.Succeeded)), 2)
		wantCampaign(w, id, core.Started, 1, "gathered")
	})
}
