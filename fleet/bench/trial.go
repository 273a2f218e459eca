package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"sm-agent/fleet/e2e/rig"
	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/db"
	"sm-agent/fleet/internal/server"
	"sm-agent/fleet/internal/sim"
)

var admin = core.Actor{Name: "bench", Role: core.Admin}

// trial is one fleet on one database. After a step has failed, Err says why.
type trial struct {
	ctx                   context.Context
	binary, dir, database string
	units                 int

	*rig.Operator
	server  *rig.Server
	fleet   *core.Fleet
	crowd   *sim.Crowd
	service int64
	figures []figure
}

func (t *trial) note(figures ...figure) {
	t.figures = append(t.figures, figures...)
	for _, f := range figures {
		fmt.Fprintf(os.Stderr, "  %s: %s %s\n", f.name, number(f.value), f.unit)
	}
}

func (t *trial) check(err error) { t.Err = cmp.Or(t.Err, err) }

func (t *trial) startServer(listen string) (err error) {
	t.server, err = rig.StartServer(t.ctx, t.binary, t.dir, "--listen", listen, "--database", t.database)
	return err
}

func (t *trial) run() (err error) {
	if err := t.startServer("127.0.0.1:0"); err != nil {
		return err
	}
	t.Operator = rig.SetUp(t.ctx, t.server)
	t.service = t.AddService(core.Service{Name: "app"})
	t.server.Kill() // so that its jobs do not do what is timed here

	config := server.Defaults()
	config.DataDir, config.Database = filepath.Join(t.dir, "data"), t.database
	if t.fleet, err = server.OpenFleet(t.ctx, config); err != nil {
		return err
	}
	defer t.fleet.DB.Close()
	t.crowd = sim.New(sim.Config{URLs: []string{t.server.Tenant()}, Prefix: "unit", Units: t.units})
	t.populate()
	t.campaigns()

	if t.Err != nil {
		return t.Err
	} else if err := t.startServer(t.address()); err != nil {
		return err
	}
	defer t.server.Kill()
	for _, step := range []func(){t.polls, t.grids, t.longPolls, t.updates, t.memory} {
		if t.Err == nil {
			step()
		}
	}
	return t.Err
}

func (t *trial) exec(format string, args ...any) {
	t.check(t.fleet.DB.Transact(t.ctx, func(tx *db.Tx) error {
		_, err := tx.Exec(t.ctx, fmt.Sprintf(format, args...))
		return err
	}))
}

// populate writes what enrolment would, which one at a time would take minutes. Every unit is online, and every tenth has a tag.
func (t *trial) populate() {
	now := time.Now().Unix()
	for some := range slices.Chunk(t.crowd.Units, 2000) {
		var rows []string
		for i, u := range some {
			rows = append(rows, fmt.Sprintf(`(%d, '%s', 'approved', '%s', '{"arch":"armv7","sm-agent":"1.0.0"}', %d, %d)`,
				t.OEM, u.Name, core.HashToken(u.Token), now-int64(i%60), now))
		}
		t.exec("INSERT INTO units (oem_id, name, state, token_hash, attributes, last_seen, created) VALUES %s", strings.Join(rows, ","))
	}
	t.exec("INSERT INTO claims (unit_id, name) SELECT id, name FROM units ORDER BY id")
	t.exec(`INSERT INTO instances (service_id, claim_id, unit_id, tag, fresh)
		SELECT %d, id, unit_id, CASE WHEN id %% 10 = 0 THEN 'pilot' ELSE '' END, FALSE FROM claims`, t.service)
	t.analyze()
}

// analyze does at once what PostgreSQL's autovacuum would do within a minute.
func (t *trial) analyze() {
	if t.database != "" {
		_, err := t.fleet.DB.Writer.ExecContext(t.ctx, "VACUUM ANALYZE")
		t.check(err)
	}
}

// best returns the shortest time that work takes.
func best(work func()) time.Duration {
	least := time.Duration(math.MaxInt64)
	for range rounds {
		began := time.Now()
		work()
		least = min(least, time.Since(began))
	}
	return least
}

// start makes a version and its campaign, and returns how long it takes until the first stage has its units.
func (t *trial) start(label string, kind core.Kind, want int) time.Duration {
	_, err := t.fleet.AddVersion(t.ctx, admin, t.service, label)
	t.check(err)
	began := time.Now()
	k, err := t.fleet.AddCampaign(t.ctx, admin, core.NewCampaign{ServiceID: t.service, Kind: kind})
	t.check(cmp.Or(err, t.fleet.Review(t.ctx, core.Nudge{Service: t.service, Fill: true})))
	took := time.Since(began)
	if k, err = t.fleet.Campaign(t.ctx, admin, k.ID); err != nil || k.Groups[0].Figures.Total != int64(want) {
		t.check(cmp.Or(err, fmt.Errorf("the %s campaign has %+v, and not %d units", kind, k.Groups, want)))
	}
	return took
}

// succeed writes what the units' reports would, and has the campaign judged.
func (t *trial) succeed(label string) {
	t.exec(`INSERT INTO installs SELECT unit_id, service_id, '%s', id FROM actions WHERE state = 'pending'
		ON CONFLICT (unit_id, service_id) DO UPDATE SET version = excluded.version, action_id = excluded.action_id`, label)
	t.exec("UPDATE actions SET state = 'succeeded' WHERE state = 'pending'")
	t.check(t.fleet.Review(t.ctx, core.Nudge{Service: t.service}))
	t.analyze()
}

// campaigns leaves a history of several updates on each unit, and a canary in its soak.
func (t *trial) campaigns() {
	for _, c := range []struct {
		kind  core.Kind
		units int
	}{{core.Critical, t.units}, {core.Regular, t.units / 5}} {
		var starts, verdicts, sweeps []time.Duration
		for round := range 3 {
			label := fmt.Sprint(c.kind, round)
			starts = append(starts, t.start(label, c.kind, c.units))
			review := func(fill bool) time.Duration {
				return best(func() { t.check(t.fleet.Review(t.ctx, core.Nudge{Service: t.service, Fill: fill})) })
			}
			verdicts, sweeps = append(verdicts, review(false)), append(sweeps, review(true))
			t.succeed(label)
		}
		t.note(timed(fmt.Sprintf("Start a %s campaign", c.kind), slices.Min(starts)).linear(),
			timed("  the first time", starts[0]), timed("  judge its stage", slices.Min(verdicts)).linear(),
			timed("  judge it, and look for new units", slices.Min(sweeps)).linear())
	}
}

// grids times what the pages ask, as a provider's manager, whose queries have the most conditions.
func (t *trial) grids() {
	manager := t.As(core.NewUser{Name: "manager", Role: core.Manager, OwnerID: t.Provider})
	instances := fmt.Sprint("/instances?serviceId=", t.service)
	paths := []string{fmt.Sprintf("/services/%d/statistics", t.service), "/campaigns", "/tags", "/actions", "/claims", instances}
	for _, query := range []string{"sort=name", "sort=-lastSeen", "search=777", fmt.Sprint("offset=", t.units-50)} {
		paths = append(paths, "/claims?"+query)
	}
	for _, query := range []string{
		"sort=name", "sort=-unit", "sort=-lastSeen", "sort=-tag", "sort=installed", "sort=status", "search=777", "presence=online",
		"tag=pilot", "tagged=no", "installed=regular2", "status=installed", "status=failed", fmt.Sprint("offset=", t.units-50),
	} {
		paths = append(paths, instances+"&"+query)
	}
	for _, path := range paths {
		name := strings.NewReplacer(instances+"&", "/instances?", fmt.Sprint(t.units-50), "LAST").Replace(path)
		t.note(timed("GET "+name, best(func() { manager.Do("GET "+path, nil) })))
	}
	t.check(manager.Err)
}

// updates has some units fetch, install and report, with each commit synced.
func (t *trial) updates() {
	t.awaitFilled(t.Launch(core.NewCampaign{ServiceID: t.service, Kind: core.Critical}))
	t.crowd.Units = t.crowd.Units[:min(t.units, 2000)]
	began := time.Now()
	t.check(t.crowd.Step(t.ctx))
	t.note(plain("Updates: poll, fetch and report", "1/s", float64(t.crowd.Installed.Load())/time.Since(began).Seconds()))
}

func (t *trial) memory() {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", t.server.PID))
	t.check(err)
	var kib float64
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(peak, &kib)
	t.check(err)
	t.note(plain("Peak resident memory", "MiB", kib/1024).below(512))
}
