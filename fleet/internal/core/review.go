package core

import (
	"context"
	"fmt"

	"sm-agent/fleet/internal/db"
)

// live is true of the campaigns k that may have something to decide or to count.
const live = `k.state IN ('started', 'paused') OR k.state = 'new' AND k.start_at BETWEEN 1 AND ?
	OR EXISTS (SELECT 1 FROM update_groups WHERE campaign_id = k.id AND outstanding > 0)`

// reviewOrder starts campaigns that are due together by their dates, since the last to start wins. Then critical ones go first.
const reviewOrder = `state = 'new' DESC, CASE WHEN state = 'new' THEN start_at END, CASE WHEN state = 'new' THEN id END,
	kind = 'critical' DESC, id DESC`

// Due returns the services that are worth a Review.
func (f *Fleet) Due(ctx context.Context) (ids []int64, err error) {
	err = f.DB.Select(ctx, &ids,
		"SELECT service_id FROM campaigns k WHERE "+live+" UNION SELECT service_id FROM instances WHERE fresh", f.now())
	return ids, err
}

// Review starts, fills, advances, finishes and cancels the campaigns of a service.
// Each step is a transaction under the service's lock that begins by reading the
// state anew, so any number of replicas may do it at once, and a kill loses nothing.
func (f *Fleet) Review(ctx context.Context, n Nudge) error {
	var ids []int64
	err := f.DB.Select(ctx, &ids, "SELECT id FROM campaigns k WHERE service_id = ? AND ("+live+") ORDER BY "+reviewOrder, n.Service, f.now())
	for _, id := range ids {
		for again, fill := true, n.Fill; again && err == nil; fill = true {
			err = f.change(ctx, system, func(c *change) (err error) {
				if err = c.lock(n.Service); err == nil {
					again, err = c.review(id, fill)
				}
				return err
			})
		}
	}
	if err != nil || !n.Fill {
		return err
	}
	return f.change(ctx, system, func(c *change) error { return c.catchUp(n.Service) })
}

// review takes one step, and reports whether another should follow.
func (c *change) review(id int64, fill bool) (again bool, err error) {
	k, err := c.campaign(id)
	if err != nil {
		return false, err
	} else if k.State == New {
		return true, c.start(k)
	} else if k.State != Started {
		return false, c.save(k)
	}
	if fill {
		if err := c.fill(k); err != nil {
			return false, err
		}
	}
	v := k.judge(c.now)
	if !fill && v.step != "waiting" {
		return true, nil // the stage may not have all its units yet
	}
	switch v.step {
	case "canceled":
		return false, c.cancel(k, v.reason)
	case "finished":
		k.State, k.Ended = Finished, c.now
	case "advanced":
		if err := c.decide(k, v); err != nil {
			return false, err
		}
		k.Stage++
		k.current().Started = c.now
		return true, c.save(k)
	}
	return false, c.decide(k, v)
}

// decide stores a campaign, and the decision with the figures of its stage.
func (c *change) decide(k *Campaign, v verdict) error {
	k.Reason = v.reason
	if err := c.save(k); err != nil {
		return err
	}
	figures := k.current().Figures
	if v.cause != "" {
		n, err := c.Exec(c.ctx, `UPDATE decisions SET reason = ?, figures = ?
			WHERE id = (SELECT max(id) FROM decisions WHERE campaign_id = ?) AND stage = ? AND cause = ?`, v.reason, figures, k.ID, k.Stage, v.cause)
		if err != nil || n > 0 {
			return err
		}
	}
	return c.exec("INSERT INTO decisions (campaign_id, at, stage, verdict, cause, reason, actor, figures) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
		k.ID, c.now, k.Stage, v.step, v.cause, v.reason, c.actor.Name, figures)
}

func (c *change) save(k *Campaign) error {
	err := c.exec("UPDATE campaigns SET state = ?, rank = ?, stage = ?, reason = ?, start_at = ?, ended = ? WHERE id = ?",
		k.State, k.Rank, k.Stage, k.Reason, k.StartAt, k.Ended, k.ID)
	for i := 0; i < len(k.Groups) && err == nil; i++ {
		g := &k.Groups[i]
		err = c.exec(`UPDATE update_groups SET started = ?, reached = ?, max_units = ?, outstanding = ?, figures = ?
			WHERE campaign_id = ? AND number = ?`,
			g.Started, g.Reached, g.MaxUnits, g.Figures.Waiting+g.Figures.Installing, g.Figures, k.ID, g.Number)
	}
	return err
}

// outdate has the campaigns of the actions that w picks counted again. One that has ended is not reviewed otherwise.
func (c *change) outdate(w where) error {
	// The lock keeps a review that has counted already from storing its figures after this.
	err := c.exec("UPDATE services SET last_rank = last_rank WHERE id IN (SELECT service_id FROM actions WHERE "+w.String()+")", w.args...)
	if err != nil {
		return err
	}
	return c.exec(`UPDATE update_groups SET outstanding = 1
		WHERE outstanding = 0 AND campaign_id IN (SELECT campaign_id FROM actions WHERE `+w.String()+")", w.args...)
}

// released returns the campaign whose version a new unit gets, or nil: the last
// for all claims that has finished, unless a critical one has started since.
func (c *change) released(service int64) (*Campaign, error) {
	id, err := c.Int(c.ctx, `SELECT id FROM campaigns WHERE service_id = ? AND rank > 0
		AND (kind = 'critical' OR kind = 'regular' AND business_user_id = 0 AND state = 'finished') ORDER BY rank DESC LIMIT 1`, service)
	if db.IsMissing(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	k, err := c.campaign(id)
	if err != nil || k.State == Canceled {
		return nil, err
	}
	return k, nil
}

// letGo makes late units of those whose actions w picks, since the released campaign may have left them to k.
// An install's units wait instead: that version is what it has held back from them.
func (c *change) letGo(k *Campaign, w where) error {
	if k.Install {
		return nil
	}
	return c.exec(fmt.Sprintf("UPDATE instances SET fresh = TRUE WHERE service_id = %d AND unit_id IN (SELECT unit_id FROM actions WHERE %s)",
		k.ServiceID, w), w.args...)
}

// catchUp offers the released version to the fresh instances that no running campaign has taken.
func (c *change) catchUp(service int64) error {
	if err := c.lock(service); err != nil {
		return err
	}
	// A removal that has not been fetched is needless once the service is back.
	err := c.withdraw(where{}.and(`campaign_id IS NULL AND stage = 0 AND state = 'pending' AND service_id = ?
		AND EXISTS (SELECT 1 FROM instances WHERE unit_id = actions.unit_id AND service_id = actions.service_id)`, service),
		"The unit has the service again")
	if err != nil {
		return err
	} else if _, err := c.Int(c.ctx, "SELECT 1 FROM instances WHERE service_id = ? AND fresh LIMIT 1", service); db.IsMissing(err) {
		return nil
	} else if err != nil {
		return err
	}
	k, err := c.released(service)
	if err != nil {
		return err
	} else if k == nil || k.State != Finished {
		// One that is running takes them itself, but may finish before a unit has answered a cancellation.
		return c.exec(`UPDATE instances SET fresh = FALSE WHERE service_id = ? AND fresh AND NOT EXISTS (SELECT 1 FROM actions
			WHERE unit_id = instances.unit_id AND service_id = instances.service_id AND state = 'canceling')`, service)
	}
	// The flags are taken first, so that one that is set meanwhile stays for the next review.
	// So does that of a unit with an open action, which may yet be canceled.
	var fresh []int64
	err = c.Select(c.ctx, &fresh, `UPDATE instances SET fresh = FALSE WHERE service_id = ? AND fresh AND NOT EXISTS (SELECT 1 FROM actions
		WHERE unit_id = instances.unit_id AND service_id = instances.service_id AND rank >= ? AND state IN `+openStates+") RETURNING unit_id",
		service, k.Rank)
	if err != nil || len(fresh) == 0 {
		return err
	}
	if _, err := c.enlist(k, candidates(k, k.current().Rules.Filter).and(fmt.Sprint("u.id IN ", db.In(fresh))), pickFirst); err != nil {
		return err
	} else if err := k.recount(c.ctx, c.Reader, system); err != nil {
		return err
	}
	return c.save(k)
}
