package core_test

import (
	"fmt"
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
		failed := core.InstanceQuery{InstanceFilter: core.InstanceFilter{Status: "failed"}}
		ft.Want(t, "failed claims", ft.Must(w.Instances(w.Ctx, w.Provider, failed)).Total, 2)
		ft.Want(t, "units to retry", ft.Must(w.Steer(w.Ctx, w.Provider, id, core.Retry, false)).Units, 2)
		ft.Want(t, "retried", len(w.Poll(devices, core.Succeeded)), 2)
		wantCampaign(w, id, core.Started, 1, "gathered")
	})
}

// staged adds a template with the given first stage, and a last one that takes the rest with no gate.
func staged(w *ft.World, first core.Rules) core.NewCampaign {
	last := core.Rules{Percent: 100 - first.Percent, MaxInstallFailures: 100, MaxRunFailures: 100, MinReached: 100}
	title := fmt.Sprint("plan ", ft.Must(w.Templates(w.Ctx, w.Provider, core.Search{})).Total)
	template := ft.Must(w.SaveTemplate(w.Ctx, w.Provider, core.Template{Title: title, Stages: core.Stages{first, last}}))
	return core.NewCampaign{Kind: core.Regular, TemplateID: template.ID}
}

// installed brings every device to version 1, and returns the campaign.
func installed(w *ft.World, devices []*core.Device) core.Campaign {
	id := w.Release("1", core.NewCampaign{Kind: core.Critical}).ID
	w.Tick()
	w.Poll(devices, core.Succeeded)
	return wantCampaign(w, id, core.Finished, 1, "")
}

func named(search string) core.Selection {
	return core.Selection{Filter: &core.InstanceFilter{ClaimFilter: core.ClaimFilter{Search: search}}}
}

// offered fetches what a device is offered, or returns nil.
func offered(w *ft.World, d *core.Device) *core.Work {
	if offer := ft.Must(w.Next(w.Ctx, d)); offer.Action != 0 {
		return ft.Must(w.Fetch(w.Ctx, d, offer.Action))
	}
	return nil
}

func wantVersions(w *ft.World, want string) {
	w.T.Helper()
	ft.Want(w.T, "units by version", fmt.Sprint(ft.Must(w.Statistics(w.Ctx, w.Provider, w.App.ID)).Versions), want)
}

func steer(w *ft.World, id int64, step core.Step) core.Reach {
	return ft.Must(w.Steer(w.Ctx, w.Provider, id, step, false))
}

func TestCriticalUpdateReachesAllAndGoesAheadOfOtherWork(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 5)
		w.Pass(time.Hour)
		other := ft.Must(w.AddService(w.Ctx, w.Provider, core.Service{Name: "other"}))
		ft.Must(w.AddVersion(w.Ctx, w.Provider, other.ID, "1"))
		ft.Must(w.Associate(w.Ctx, w.Provider, other.ID, named("")))
		ft.Must(w.SetTag(w.Ctx, w.Provider, other.ID, named(""), "all"))
		ft.Must(w.AddCampaign(w.Ctx, w.Provider, core.NewCampaign{ServiceID: other.ID, Kind: core.SemiManual, Tag: "all"}))
		regular := w.Release("1", core.NewCampaign{Kind: core.Regular}).ID
		w.Tick()

		ft.Must(w.AddVersion(w.Ctx, w.Provider, w.App.ID, "2"))
		critical := core.NewCampaign{ServiceID: w.App.ID, Kind: core.Critical}
		ft.Want(t, "the preview", ft.Must(w.PreviewCampaign(w.Ctx, w.Provider, critical)),
			core.Reach{Units: 5, FirstStage: 5, Version: "2", Supersedes: []int64{regular}})
		wantCampaign(w, regular, core.Started, 1, "")
		ft.Must(w.AddCampaign(w.Ctx, w.Provider, critical))
		wantCampaign(w, regular, core.Canceled, 1, "Superseded")
		for _, d := range devices {
			work := offered(w, d)
			ft.Want(t, "the first work", fmt.Sprint(work.Name, work.Version, work.Critical), "app2true")
			ft.Want(t, "the second", offered(w, d).Name, "other")
		}
	})
}

func TestRollbackIsACriticalUpdateToAnEarlierVersion(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 10)
		good := installed(w, devices)
		w.Release("2", staged(w, core.Rules{Percent: 30, MaxInstallFailures: 100, MinReached: 100, SoakDays: 1}))
		w.Tick()
		var canary []*core.Device
		for _, d := range devices {
			if offered(w, d) != nil {
				canary = append(canary, d)
			}
		}
		w.Poll(canary[:1], core.Succeeded)
		w.Poll(canary[1:2], core.Failed)
		wantVersions(w, "[{1 9} {2 1}]")

		rollback := core.NewCampaign{ServiceID: w.App.ID, Kind: core.Critical, VersionID: good.VersionID}
		back := ft.Must(w.AddCampaign(w.Ctx, w.Provider, rollback)).ID
		wantCampaign(w, back, core.Started, 1, "0 of 3") // the one that has it, the one that failed, and the one that is at it
		ft.Want(t, "the last is first asked to stop", ft.Must(w.Next(w.Ctx, canary[2])).Cancel, true)
		w.Poll(devices, core.Succeeded)
		w.Poll(devices, core.Succeeded)
		wantCampaign(w, back, core.Finished, 1, "3 of 3")
		late := w.Enrol("late", 1)
		w.Tick()
		w.Poll(late, core.Succeeded)
		wantVersions(w, "[{1 11}]")
	})
}

func TestSemiManualUpdateIsForOneTag(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := append(w.Enrol("van", 3), w.Enrol("car", 4)...)
		ft.Must(w.SetTag(w.Ctx, w.Provider, w.App.ID, named(""), "Private Cars"))
		ft.Want(t, "tagged", ft.Must(w.SetTag(w.Ctx, w.Provider, w.App.ID, named("VAN"), "100% Drivers")), core.Count{Claims: 3, Units: 3})
		ft.Want(t, "a claim has one tag for a service", fmt.Sprint(ft.Must(w.Tags(w.Ctx, w.Provider, core.TagQuery{})).Items),
			"[{1 app 100% Drivers 3} {1 app Private Cars 4}]")
		id := w.Release("1", core.NewCampaign{Kind: core.SemiManual, Tag: "100% Drivers"}).ID
		w.Tick()
		ft.Want(t, "served", w.Poll(devices, core.Succeeded), devices[:3])
		wantCampaign(w, id, core.Finished, 1, "3 of 3")
		_, err := w.AddCampaign(w.Ctx, w.Provider, core.NewCampaign{ServiceID: w.App.ID, Kind: core.SemiManual})
		ft.WantFault(t, err, core.Invalid, "tag")
	})
}

func TestManualUpdateIsFilledAndThenTriggered(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 4)
		id := w.Release("1", core.NewCampaign{Kind: core.Manual}).ID
		ft.Must(w.SetMembers(w.Ctx, w.Provider, id, named(""), true))
		ft.Must(w.SetMembers(w.Ctx, w.Provider, id, named("unit-0"), false))
		rival := w.NewOwner(core.Provider, "rival")
		ft.Must(w.AddPartner(w.Ctx, w.OEM, core.Partner{Provider: "rival"}))
		ft.Must(w.Associate(w.Ctx, rival, ft.Must(w.AddService(w.Ctx, rival, core.Service{Name: "theirs"})).ID, named("")))
		members := core.InstanceQuery{InstanceFilter: core.InstanceFilter{MemberOf: id}}
		ft.Want(t, "members", ft.Must(w.Instances(w.Ctx, w.Provider, members)).Total, 3)
		ft.Want(t, "members that another provider sees", ft.Must(w.Instances(w.Ctx, rival, members)).Total, 0)
		ft.Want(t, "enabled before it is triggered", wantCampaign(w, id, core.New, 0, "picked").Groups[0].Enabled, false)
		ft.Want(t, "served before", len(w.Poll(devices, core.Succeeded)), 0)
		ft.Want(t, "its reach", steer(w, id, core.Start).Units, 3)
		w.Tick()
		ft.Want(t, "served", w.Poll(devices, core.Succeeded), devices[1:])
		_, err := w.SetMembers(w.Ctx, w.Provider, id, named(""), true)
		ft.WantFault(t, err, core.Conflict, "before it starts")
	})
}

func TestRegularUpdateLeavesUnitsThatAreAhead(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 2)
		first := ft.Must(w.AddVersion(w.Ctx, w.Provider, w.App.ID, "1"))
		ft.Must(w.SetTag(w.Ctx, w.Provider, w.App.ID, named("unit-0"), "pilot"))
		w.Release("2", core.NewCampaign{Kind: core.SemiManual, Tag: "pilot"})
		w.Tick()
		w.Poll(devices, core.Succeeded)
		ft.Must(w.AddCampaign(w.Ctx, w.Provider, core.NewCampaign{ServiceID: w.App.ID, Kind: core.Regular, VersionID: first.ID}))
		w.Tick()
		w.Poll(devices, core.Succeeded)
		wantVersions(w, "[{1 1} {2 1}]")
	})
}

func TestStartDatePauseResumeAndCancel(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 4)
		id := w.Release("1", core.NewCampaign{Kind: core.Critical, StartAt: core.Time(w.Clock().Add(time.Hour).Unix())}).ID
		wantCampaign(w, id, core.New, 0, "2027-03-22 13:00 UTC")
		w.Pass(time.Hour)
		wantCampaign(w, id, core.Started, 1, "0 of 4")
		begun := offered(w, devices[0])
		steer(w, id, core.Pause)
		ft.Want(t, "served in a pause", len(w.Poll(devices[1:], core.Succeeded)), 0)
		ft.Want(t, "one that had begun goes on", offered(w, devices[0]).ID, begun.ID)
		steer(w, id, core.Resume)
		ft.Want(t, "served after it", len(w.Poll(devices[1:2], core.Succeeded)), 1)
		ft.Want(t, "what a cancel touches", steer(w, id, core.Cancel).Units, 3)
		ft.Want(t, "the one that had begun", ft.Must(w.Next(w.Ctx, devices[0])), core.Offer{Action: begun.ID, Cancel: true})
		ft.Want(t, "served after the cancel", len(w.Poll(devices, core.Succeeded)), 0)
		_, err := w.Steer(w.Ctx, w.Provider, id, core.Resume, false)
		ft.WantFault(t, err, core.Conflict, "canceled")

		var verdicts []string
		for _, d := range ft.Must(w.Decisions(w.Ctx, w.Provider, id, core.Paging{Sort: "at"})).Items {
			verdicts = append(verdicts, fmt.Sprint(d.Verdict, " ", d.Figures.Installed, "/", d.Figures.Total))
		}
		ft.Want(t, "decisions", verdicts, []string{"started 0/0", "waiting 0/4", "paused 0/4", "resumed 0/4", "canceled 1/4"})
	})
}

func TestOfflineUnitsGetOnlyTheLatestOfWhatTheyMissed(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		devices := w.Enrol("unit", 1)
		ft.Must(w.SetTag(w.Ctx, w.Provider, w.App.ID, named(""), "a"))
		for _, label := range []string{"1", "2", "3"} {
			w.Release(label, core.NewCampaign{Kind: core.SemiManual, Tag: "a"})
			w.Tick()
		}
		ft.Want(t, "the version", offered(w, devices[0]).Version, "3")
		w.Poll(devices, core.Succeeded)
		w.Tick()
		ft.Want(t, "more work", offered(w, devices[0]), nil)
	})
}

func TestCampaignsThatAreDueTogetherStartInTheOrderOfTheirDates(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *ft.World) {
		w.Enrol("unit", 1)
		after := func(d time.Duration) core.NewCampaign {
			return core.NewCampaign{Kind: core.Regular, StartAt: core.Time(w.Clock().Add(d).Unix())}
		}
		w.Release("1", after(time.Hour))
		w.Release("2", after(2*time.Hour))
		last := w.Release("3", after(2*time.Hour)).ID
		w.Release("early", after(time.Minute))
		w.Pass(3 * time.Hour) // as when the server was down
		wantCampaign(w, last, core.Started, 1, "0 of 1")
	})
}
