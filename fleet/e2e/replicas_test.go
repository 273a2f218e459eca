package e2e_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"sm-agent/fleet/e2e/rig"
	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
	"sm-agent/fleet/internal/sim"
)

func TestKilledReplicaLosesNoReportAndRepeatsNoStage(t *testing.T) {
	t.Parallel()
	const units = 120
	dir, database := t.TempDir(), ft.Postgres(t)
	// The first to start is River's leader, so the sweeps die with it.
	victim := startServer(t, dir, "--database", database)
	o := rig.SetUp(t.Context(), victim)
	survivor := startServer(t, dir, "--database", database)
	o.URL = survivor.URL
	app := o.AddService(core.Service{Name: "app"})
	ft.Check(t, o.Err)

	crowd := sim.New(sim.Config{
		URLs: []string{victim.Tenant(), survivor.Tenant()}, Provisioning: o.Provisioning, Prefix: "unit", Units: units, Seed: 7,
		Failures: map[string]sim.Rates{"1": {Install: 0.1, Run: 0.1}}, InstallTime: 500 * time.Millisecond, LongPoll: true,
	})
	ft.Check(t, crowd.Enrol(t.Context()))
	ctx, stop := context.WithCancel(t.Context())
	stopped := make(chan struct{})
	go func() {
		crowd.Run(ctx)
		close(stopped)
	}()

	stage := core.Rules{Percent: 25, MaxInstallFailures: 60, MaxRunFailures: 60, MinReached: 100}
	o.AddVersion(app, "1", rig.File{Name: "app.bin", Content: make([]byte, 64<<10)})
	id := o.Launch(core.NewCampaign{ServiceID: app, Kind: core.Regular, TemplateID: o.AddTemplate("quarters", stage, stage, stage, stage)})
	o.Await(func() error {
		if crowd.Installed.Load() < units/4+3 {
			return fmt.Errorf("the second stage is not under way: %s", o.Campaign(id).Reason)
		}
		return nil
	})
	victim.Kill()
	want(t, o, "the campaign at the kill", o.Campaign(id).State, core.Started)
	want(t, o, "its end", o.AwaitEnd(id).State, core.Finished)

	var fates []string
	for _, d := range slices.Backward(rig.Call[core.Page[core.Decision]](o, fmt.Sprintf("GET /campaigns/%d/decisions", id), nil).Items) {
		if d.Verdict != "waiting" {
			fates = append(fates, fmt.Sprint(d.Verdict, " ", d.Stage, " of ", d.Figures.Total))
		}
	}
	want(t, o, "decisions", fates,
		[]string{"started 1 of 0", "advanced 1 of 30", "advanced 2 of 30", "advanced 3 of 30", "finished 4 of 30"})
	o.Await(func() error { // an alert follows its report
		var stored core.Figures
		for _, g := range o.Campaign(id).Groups {
			stored.Installed += g.Figures.Installed
			stored.InstallFailed += g.Figures.InstallFailed
			stored.RunFailed += g.Figures.RunFailed
		}
		sent := core.Figures{Installed: crowd.Installed.Load(), InstallFailed: crowd.Failed.Load(), RunFailed: crowd.RunFailed.Load()}
		if stored != sent || min(sent.InstallFailed, sent.RunFailed) == 0 {
			return fmt.Errorf("the units have sent %+v, and the server has %+v", sent, stored)
		}
		return nil
	})
	stop()
	<-stopped
	for _, u := range crowd.Units {
		want(t, o, "installs on "+u.Name, len(u.Done), 1)
	}
}
