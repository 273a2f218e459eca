package main

import (
	"cmp"
	"fmt"
	"slices"

	"sm-agent/fleet/e2e/rig"
	"sm-agent/fleet/internal/core"
)

// story runs the two campaigns, and checks that each ends as it says.
func (d *demo) story() error {
	const second = 1.0 / (24 * 60 * 60)
	id := d.AddService(core.Service{Name: service, SoftwareType: "archive", Description: "Sends position and battery state"})
	stage := func(percent, soak float64) core.Rules {
		return core.Rules{Percent: percent, MaxInstallFailures: 25, MaxRunFailures: 25, MinReached: 80, SoakDays: soak}
	}
	template := d.AddTemplate("Seconds for days", stage(10, 3*second), stage(30, 2*second), stage(60, 0))
	release := func(version, script string) core.Campaign {
		d.AddVersion(id, version, rig.Application(script))
		return d.follow(d.Launch(core.NewCampaign{ServiceID: id, Kind: core.Regular, TemplateID: template}))
	}

	d.say("\nA good version, %s %s, goes to 10%%, 30%% and 60%% of the units.", service, good)
	if k := release(good, "echo sending"); k.State != core.Finished {
		return cmp.Or(d.Err, fmt.Errorf("the good campaign is %s", k.State))
	}
	d.awaitAgents()

	d.say("\nA bad version, %s, takes the same way.", bad)
	k := release(bad, "echo cannot open the modem >&2; exit 1")
	if k.State != core.Canceled || k.Stage != 1 {
		return cmp.Or(d.Err, fmt.Errorf("the bad campaign is %s in stage %d", k.State, k.Stage))
	}
	d.say("  It was offered to %d of %d units.", k.Groups[0].MaxUnits, d.units+d.agents)
	d.awaitAgents()
	return d.Err
}

// follow prints a campaign's decisions until it ends.
func (d *demo) follow(id int64) (k core.Campaign) {
	var shown int64
	d.Await(func() error {
		k = d.Campaign(id)
		decisions := rig.Call[core.Page[core.Decision]](d.Operator, fmt.Sprintf("GET /campaigns/%d/decisions", id), nil).Items
		for _, decision := range slices.Backward(decisions) {
			if decision.ID > shown {
				shown = decision.ID
				d.say("  %s", decision.Reason)
			}
		}
		if k.Ended == 0 {
			return fmt.Errorf("the campaign has not ended: %s", k.Reason)
		}
		return nil
	})
	return k
}

// awaitAgents looks at the real agents' disks.
func (d *demo) awaitAgents() {
	d.Await(func() error {
		for _, agent := range d.real {
			if has := agent.Has(service); has != good {
				return fmt.Errorf("%s has version %q:\n%s", agent.Dir, has, agent.Log())
			}
		}
		return nil
	})
	if d.Err == nil && d.real != nil {
		d.say("  The real agents have %s: see %s/apps.", good, d.real[0].Dir)
	}
}
