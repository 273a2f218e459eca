package core

import (
	"context"
	"fmt"
	"slices"
)

// Step is what an operator can do to a campaign.
type Step string

// The steps.
const (
	Start  Step = "start"
	Pause  Step = "pause"
	Resume Step = "resume"
	Cancel Step = "cancel"
	Retry  Step = "retry"
)

// stepsFrom has the states in which each step may be taken.
var stepsFrom = map[Step][]State{
	Start: {New}, Pause: {Started}, Resume: {Paused}, Cancel: {New, Started, Paused, Finished}, Retry: {Started, Paused, Finished, Canceled},
}

// campaign reads a campaign whose service is locked.
func (c *change) campaign(id int64) (*Campaign, error) {
	k, err := get[Campaign](c.ctx, c.Reader, &campaigns, where{}.and("k.id = ?", id))
	if err != nil {
		return nil, err
	} else if err := k.loadGroups(c.ctx, c.Reader); err != nil {
		return nil, err
	}
	return &k, k.recount(c.ctx, c.Reader, system)
}

func (c *change) ownCampaign(id int64) (*Campaign, error) {
	k, err := get[Campaign](c.ctx, c.Reader, &campaigns, c.actor.seesCampaigns().and("k.id = ?", id))
	if err != nil {
		return nil, err
	} else if _, err := c.ownService(k.ServiceID); err != nil {
		return nil, err
	}
	return c.campaign(id)
}

// Steer takes a step or, in a dry run, only says what that would touch.
func (f *Fleet) Steer(ctx context.Context, a Actor, id int64, step Step, dryRun bool) (r Reach, err error) {
	err = f.change(ctx, a, func(c *change) error {
		k, err := c.ownCampaign(id)
		if err != nil {
			return err
		} else if !slices.Contains(stepsFrom[step], k.State) {
			return refuse(Conflict, "a campaign that is %s cannot take the step %s", k.State, step)
		} else if r, err = c.reachOf(k, step); err != nil || dryRun {
			return err
		} else if err := c.take(k, step); err != nil {
			return err
		}
		return c.audit(k.ProviderID, "campaign."+string(step), "%d: %s %s, %d units", k.ID, k.Service, k.Version, r.Units)
	})
	return r, err
}

func (c *change) reachOf(k *Campaign, step Step) (Reach, error) {
	if step == Start {
		return c.reach(k)
	}
	r := Reach{Version: k.Version}
	for _, g := range k.Groups {
		r.Units += map[Step]int64{
			Pause: g.Figures.Waiting, Resume: g.Figures.Waiting, Cancel: g.Figures.Waiting + g.Figures.Installing, Retry: g.Figures.InstallFailed,
		}[step]
	}
	if step != Retry {
		return r, nil
	}
	later, err := c.Int(c.ctx, "SELECT count(*) FROM campaigns WHERE service_id = ? AND rank > ? AND start_at >= ?",
		k.ServiceID, k.Rank, k.StartAt) // an install for a business user has an earlier campaign's rank
	if r.Units == 0 {
		err = refuse(Conflict, "no unit has failed to install")
	} else if later > 0 && k.State == Canceled {
		err = refuse(Conflict, "a later campaign has started, so this one stays canceled")
	}
	return r, err
}

func (c *change) take(k *Campaign, step Step) error {
	c.refill(k.ServiceID)
	switch step {
	case Start:
		return c.start(k)
	case Cancel:
		return c.cancel(k, "Canceled by "+c.actor.Name)
	case Retry:
		return c.retry(k)
	}
	v := verdict{"resumed", "", "Resumed by " + c.actor.Name}
	if k.State = Started; step == Pause {
		k.State, v = Paused, verdict{"paused", "", "Paused by " + c.actor.Name + "; units that have begun go on"}
	}
	if err := c.touch("SELECT unit_id FROM actions WHERE campaign_id = ? AND state = 'pending'", k.ID); err != nil {
		return err
	}
	return c.decide(k, v)
}

// cancel keeps the figures that led to it in its decision.
func (c *change) cancel(k *Campaign, reason string) error {
	k.State, k.Ended = Canceled, c.now
	if err := c.decide(k, verdict{"canceled", "", reason}); err != nil {
		return err
	}
	w := where{}.and("campaign_id = ?", k.ID)
	if err := c.letGo(k, w.and("state IN "+openStates)); err != nil {
		return err
	}
	return c.withdraw(w, "The campaign was canceled")
}

// retry gives each failed unit a new action in place of its old one, so that it still counts once.
func (c *change) retry(k *Campaign) error {
	w := where{}.and("a.campaign_id = ? AND a.state = 'failed' AND u.state = 'approved'", k.ID).and(allowed("a.service_id")).
		and(`NOT EXISTS (SELECT 1 FROM actions WHERE unit_id = u.id AND service_id = a.service_id AND id > a.id
			AND state NOT IN ` + voidStates + ")")
	n, err := c.Touch(c.ctx, fmt.Sprintf(`INSERT INTO actions (unit_id, service_id, campaign_id, stage, rank, state, updated)
		SELECT a.unit_id, a.service_id, a.campaign_id, a.stage, a.rank, 'pending', %d
		FROM actions a JOIN units u ON u.id = a.unit_id WHERE %s RETURNING unit_id`, c.now, w), w.args...)
	if err != nil {
		return err
	}
	err = c.exec(`UPDATE actions SET state = 'retried' WHERE campaign_id = ? AND state = 'failed'
		AND EXISTS (SELECT 1 FROM actions b WHERE b.unit_id = actions.unit_id AND b.service_id = actions.service_id
			AND b.campaign_id = actions.campaign_id AND b.id > actions.id)`, k.ID)
	if err != nil {
		return err
	} else if err := k.recount(c.ctx, c.Reader, system); err != nil {
		return err
	}
	if k.State == Canceled {
		k.State, k.Ended = Started, 0
	}
	if k.State != Finished {
		k.current().Reached = 0 // the soak must cover them too
	}
	return c.decide(k, verdict{"retried", "", fmt.Sprintf("%s had %d failed units tried again", c.actor.Name, n)})
}
