package core

import (
	"context"
	"fmt"

	"sm-agent/fleet/internal/db"
)

// candidates is true of the units u that a campaign is for, and has yet to take.
func candidates(k *Campaign, filter *StageFilter) where {
	claim := where{}.and("i.unit_id = u.id AND i.service_id = ?", k.ServiceID).with(filter.where()).
		andIf(k.Kind == SemiManual, "i.tag = ?", k.Tag).andIf(k.Kind == Manual, isMember, k.ID)
	// A regular update is for outdated units, so it leaves those that a pilot has put ahead.
	upToDate := "n.version = ?"
	if k.Kind == Regular {
		upToDate = fmt.Sprintf("(%s OR n.version IN (SELECT label FROM versions WHERE service_id = %d AND id > %d))",
			upToDate, k.ServiceID, k.VersionID)
	}
	return where{}.and("u.state = 'approved'").and(allowed(fmt.Sprint(k.ServiceID))).
		andIf(k.BusinessUserID != 0, "u.business_user_id = ?", k.BusinessUserID).
		and("NOT EXISTS (SELECT 1 FROM actions WHERE unit_id = u.id AND service_id = ? AND rank >= ? AND state NOT IN "+voidStates+")",
			k.ServiceID, k.Rank).
		and("EXISTS (SELECT 1 FROM instances i WHERE "+claim.String()+")", claim.args...).
		// What is installed proves nothing if another action has been at the unit since, or is on its way.
		// But a unit that is ahead stays so, however an action for a later version ends.
		and(`NOT EXISTS (SELECT 1 FROM installs n WHERE n.unit_id = u.id AND n.service_id = ? AND `+upToDate+`
			AND NOT EXISTS (SELECT 1 FROM actions a WHERE unit_id = n.unit_id AND service_id = n.service_id AND id > n.action_id
				AND state IN ('pending', 'running', 'canceling', 'failed', 'retried')
				AND (n.version = ? OR NOT EXISTS (SELECT 1 FROM campaigns WHERE id = a.campaign_id AND version_id > ?))))`,
			k.ServiceID, k.Version, k.Version, k.VersionID)
}

// pickFirst is a sort that no index can give. So all units are picked before the first is written, and no new row is searched again.
const pickFirst = "ORDER BY u.id + 0"

// enlist gives units an action in the campaign's current stage.
func (c *change) enlist(k *Campaign, w where, tail string) (int64, error) {
	return c.Touch(c.ctx, fmt.Sprintf(`INSERT INTO actions (unit_id, service_id, campaign_id, stage, rank, state, updated)
		SELECT u.id, %d, %d, %d, %d, 'pending', %d FROM units u WHERE %s %s RETURNING unit_id`,
		k.ServiceID, k.ID, k.Stage, k.Rank, c.now, w, tail), w.args...)
}

// Hurry takes units into a critical campaign ahead of its review, which has the whole fleet to write.
func (f *Fleet) Hurry(ctx context.Context, campaign int64, units []int64) error {
	return f.change(ctx, system, func(c *change) error {
		service, err := c.Int(ctx, "SELECT service_id FROM campaigns WHERE id = ?", campaign)
		if err != nil {
			return err
		} else if err := c.lock(service); err != nil {
			return err
		}
		k, err := c.campaign(campaign)
		if err == nil && k.Kind == Critical && k.State == Started {
			_, err = c.enlist(k, candidates(k, nil).and("u.id IN "+db.In(units)), pickFirst)
		}
		return err
	})
}

// fill brings the current stage up to its share of the units as they are now, so those that came later join under the same gates.
func (c *change) fill(k *Campaign) error {
	g := k.current()
	fitting := candidates(k, g.Rules.Filter)
	if k.atLastStage() {
		n, err := c.enlist(k, fitting, pickFirst)
		g.Figures.Waiting, g.Figures.Total = g.Figures.Waiting+n, g.Figures.Total+n
		g.MaxUnits = g.Figures.Total
		return err
	}

	all := candidates(k, nil)
	total, err := c.Int(c.ctx, "SELECT count(*) FROM units u WHERE "+all.String(), all.args...)
	if err != nil {
		return err
	}
	var earlier int64
	for _, passed := range k.Groups[:k.Stage-1] {
		earlier += passed.Figures.Total
	}
	total += earlier + g.Figures.Total
	for stage := k.Stage; stage <= int64(len(k.Groups)); stage++ {
		k.Groups[stage-1].MaxUnits = max(k.quota(stage, total)-earlier, 0)
		earlier += k.Groups[stage-1].MaxUnits
	}
	freed, err := c.makeWay(k, fitting)
	if room := g.MaxUnits - g.Figures.Total + freed; err == nil && room > 0 {
		_, err = c.enlist(k, fitting, fmt.Sprintf("ORDER BY u.last_seen >= %d DESC, random() LIMIT %d", c.onlineSince(), room))
	}
	if err != nil {
		return err
	}
	return k.recount(c.ctx, c.Reader, system)
}

// makeWay takes offline units that have never seen their action out of the stage,
// one for each online unit that could have its place. Or a dead unit could hold the gate shut.
func (c *change) makeWay(k *Campaign, fitting where) (int64, error) {
	var absent []int64
	err := c.Select(c.ctx, &absent, `SELECT a.id FROM actions a JOIN units u ON u.id = a.unit_id
		WHERE a.campaign_id = ? AND a.stage = ? AND a.state = 'pending' AND u.last_seen < ?`, k.ID, k.Stage, c.onlineSince())
	if err != nil || len(absent) == 0 {
		return 0, err
	}
	fitting = fitting.and("u.last_seen >= ?", c.onlineSince())
	online, err := c.Int(c.ctx, "SELECT count(*) FROM units u WHERE "+fitting.String(), fitting.args...)
	if err != nil {
		return 0, err
	}
	absent = absent[:min(int64(len(absent)), online)]
	if err := c.letGo(k, where{}.and("id IN "+db.In(absent))); err != nil {
		return 0, err
	}
	return c.Touch(c.ctx, "DELETE FROM actions WHERE state = 'pending' AND id IN "+db.In(absent)+" RETURNING unit_id")
}
