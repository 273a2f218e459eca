package core

import (
	"context"
	"maps"
	"slices"

	"sm-agent/fleet/internal/db"
	"sm-agent/proto"
)

const (
	maxDetail     = 2048
	maxAttributes = 100
)

// ErrEnded says that an action already has its result.
var ErrEnded = refuse(Conflict, "the action has ended")

// Feedback is a device's word on an action.
type Feedback struct {
	Action int64
	// State is Succeeded, Failed, Withdrawn for a cancellation that it has made, or Running for progress.
	State ActionState
	// KeepsGoing says that it is too late to cancel.
	KeepsGoing bool
	Detail     string
}

// Report stores feedback. When it returns nil, that has been committed.
func (f *Fleet) Report(ctx context.Context, unit int64, fb Feedback) error {
	return f.change(ctx, system, func(c *change) error {
		var a struct {
			ServiceID  int64
			State      ActionState
			KeepsGoing bool
			Version    string
		}
		// The write locks the row.
		err := c.Get(ctx, &a, `UPDATE actions SET updated = updated WHERE id = ? AND unit_id = ? RETURNING service_id, state, keeps_going,
			coalesce((SELECT v.label FROM campaigns k JOIN versions v ON v.id = k.version_id WHERE k.id = actions.campaign_id), '') AS version`,
			fb.Action, unit)
		if err != nil {
			return explain(err, "action")
		} else if a.State != Waiting && a.State != Running && a.State != Canceling {
			return ErrEnded
		}
		state := fb.State
		switch {
		case state == Running && a.State == Canceling && !fb.KeepsGoing:
			state = Canceling
		case state == Withdrawn && a.State != Canceling: // nobody here asked for that
			state = Failed
		}
		err = c.exec(`UPDATE actions SET state = ?, keeps_going = keeps_going OR ?,
			detail = CASE WHEN run_failed OR ? THEN detail ELSE ? END, updated = ? WHERE id = ?`,
			state, fb.KeepsGoing, fb.Detail == "" && state != Succeeded, tidy(fb.Detail, maxDetail), c.now, fb.Action)
		if err != nil || state == a.State {
			return err
		}
		c.News.Units, c.nudges = []int64{unit}, []Nudge{{Service: a.ServiceID}}
		if (a.State == Canceling || a.KeepsGoing) && state != Withdrawn {
			err = c.wentOn(fb.Action)
		}
		if err != nil || state != Succeeded {
			return err
		} else if a.Version == "" {
			return c.exec("DELETE FROM installs WHERE unit_id = ? AND service_id = ?", unit, a.ServiceID)
		}
		return c.exec(`INSERT INTO installs VALUES (?, ?, ?, ?) ON CONFLICT (unit_id, service_id)
			DO UPDATE SET version = excluded.version, action_id = excluded.action_id`, unit, a.ServiceID, a.Version, fb.Action)
	})
}

// wentOn is for an action that was not given up when asked. It counts again, unless the service has been taken
// away meanwhile: its result would then keep the unit from getting that anew, or have it retried.
func (c *change) wentOn(action int64) error {
	if err := c.outdate(where{}.and("id = ?", action)); err != nil {
		return err
	}
	return c.exec(`UPDATE actions SET state = 'dropped' WHERE id = ? AND campaign_id IS NOT NULL AND state IN ('succeeded', 'failed')
		AND (NOT EXISTS (SELECT 1 FROM instances WHERE unit_id = actions.unit_id AND service_id = actions.service_id)
			OR EXISTS (SELECT 1 FROM actions r WHERE r.unit_id = actions.unit_id AND r.service_id = actions.service_id
				AND r.id > actions.id AND r.campaign_id IS NULL AND r.state NOT IN `+voidStates+"))", action)
}

// Seen notes that units have polled.
func (f *Fleet) Seen(ctx context.Context, units []int64) error {
	slices.Sort(units)
	for some := range slices.Chunk(units, 2000) {
		err := f.change(ctx, system, func(c *change) error {
			return c.exec("UPDATE units SET last_seen = ? WHERE id IN "+db.In(some), c.now)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// SetAttributes takes DDI's modes: merge, replace and remove.
func (f *Fleet) SetAttributes(ctx context.Context, unit int64, mode string, given Attributes) error {
	return f.change(ctx, system, func(c *change) error {
		var old Attributes
		if err := c.Get(ctx, &old, "SELECT attributes FROM units WHERE id = ?", unit); err != nil {
			return explain(err, "unit")
		}
		all := Attributes{}
		if mode != "replace" {
			maps.Copy(all, old)
		}
		for key, value := range given {
			if all[tidy(key, maxName)] = tidy(value, maxName); mode == "remove" {
				delete(all, tidy(key, maxName))
			}
		}
		if len(all) > maxAttributes {
			return refuse(Invalid, "a unit has at most %d attributes", maxAttributes)
		} else if old != nil && maps.Equal(all, old) {
			return nil
		}
		return c.touch("UPDATE units SET attributes = ? WHERE id = ? RETURNING id", all, unit)
	})
}

// ReportRunFailure takes a device's alert about one of its modules. One that is no service's is passed over.
func (f *Fleet) ReportRunFailure(ctx context.Context, unit int64, softwareType, name, version, message string) error {
	return f.change(ctx, system, func(c *change) error {
		all, err := c.servicesOf(unit)
		for i := 0; i < len(all) && err == nil; i++ {
			if s := all[i]; s.Name == name && (softwareType == "" || softwareType == s.SoftwareType || s.SoftwareType == proto.DefaultType) {
				err = c.runFailed(RunFailure{UnitID: unit, ServiceID: s.ID, Version: version, Message: message})
			}
		}
		return err
	})
}
