package sim_test

import (
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/ddi"
	ft "sm-agent/fleet/internal/fleettest"
	"sm-agent/fleet/internal/sim"
)

func TestMain(m *testing.M) { ft.Main(m) }

func TestTheServerCountsWhatTheSeedDecides(t *testing.T) {
	ft.OnBoth(t, func(t *testing.T, database string) {
		w := ft.NewWorld(t, database)
		server := httptest.NewServer(ddi.New(w.Fleet, ddi.Config{PollInterval: time.Minute, Limits: ddi.DefaultLimits}))
		defer server.Close()
		crowd := sim.New(sim.Config{
			URLs: []string{server.URL + "/acme"}, Provisioning: w.Provisioning, Prefix: "unit", Units: 60, Seed: 1,
			Absent: 0.2, Failures: map[string]sim.Rates{"1": {Install: 0.25, Run: 0.5}},
		})
		ft.Check(t, crowd.Enrol(w.Ctx))
		version := ft.Must(w.AddVersion(w.Ctx, w.Provider, w.App.ID, "1"))
		ft.Must(w.AddArtifact(w.Ctx, w.Provider, core.Artifact{VersionID: version.ID, Filename: "app.pkg"}, strings.NewReader("content")))
		k := ft.Must(w.AddCampaign(w.Ctx, w.Provider, core.NewCampaign{ServiceID: w.App.ID, Kind: core.Critical}))
		w.Tick()
		ft.Check(t, crowd.Step(w.Ctx))
		w.Tick()

		f := ft.Must(w.Campaign(w.Ctx, w.Provider, k.ID)).Groups[0].Figures
		stored := []int64{f.Installed, f.InstallFailed, f.RunFailed, f.Waiting}
		ft.Want(t, "the units' own counts", []int64{crowd.Installed.Load(), crowd.Failed.Load(), crowd.RunFailed.Load()}, stored[:3])
		ft.Want(t, "installed, failed, failed to run and absent", stored, []int64{38, 13, 19, 9})
	})
}
