package core

import (
	"context"
	"database/sql/driver"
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
			ServiceID int64
			State     ActionState
			Version   string
		}
		// The write locks the row.
		err := c.Get(ctx, &a, `UPDATE actions SET updated = updated WHERE id = ? AND unit_id = ? RETURNING service_id, state,
			coalesce((SELECT v.label FROM campaigns k JOIN versions v ON v.id = k.version_id WHERE k.id = actions.campaign_id), '') AS version`, fb.Action, unit)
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
		if state != Succeeded {
			return nil
		} else if a.Version == "" {
			return c.exec("DELETE FROM installs WHERE unit_id = ? AND service_id = ?", unit, a.ServiceID)
		}
		return c.exec(`INSERT INTO installs VALUES (?, ?, ?, ?) ON CONFLICT (unit_id, service_id)
			DO UPDATE SET version = excluded.version, action_id = excluded.action_id`, unit, a.ServiceID, a.Version, fb.Action)
	})
}

// Seen notes that units have polled.
func (f *Fleet) Seen(ctx context.Context, units []int64) error {
	slices.Sort(units)
	for some := range slices.Chunk(units, 2000) {
		if err := f.change(ctx, system, func(c *change) error { return c.exec("UPDATE units SET last_seen = ? WHERE id IN "+db.In(some), c.now) }); err != nil {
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

// Software is the modules of each type that a unit has.
type Software []struct {
	Type    string `json:"type"`
	Modules []struct {
		Name    string `json:"name"`
		Version string `json:"version,omitempty"`
	} `json:"modules"`
}

// Scan implements sql.Scanner.
func (s *Software) Scan(column any) error { return db.ScanJSON(s, column) }

// Value implements driver.Valuer.
func (s Software) Value() (driver.Value, error) { return db.ValueJSON(s) }

// versionOf returns the version of a service's module, if the unit has that.
func (s Software) versionOf(service *Service) (version string, found bool) {
	for _, group := range s {
		for _, m := range group.Modules {
			if m.Name == service.Name && (group.Type == service.SoftwareType || service.SoftwareType == proto.DefaultType) {
				return tidy(m.Version, maxName), true
			}
		}
	}
	return "", false
}

// Inventory is what a unit last said that it has.
type Inventory struct {
	At       Time     `json:"at,omitempty"`
	Software Software `json:"software"`
}

// Inventory is for the unit's OEM.
func (f *Fleet) Inventory(ctx context.Context, a Actor, unit int64) (Inventory, error) {
	inventory := Inventory{Software: Software{}}
	_, err := f.Unit(ctx, a, unit)
	if err == nil {
		err = f.DB.Get(ctx, &inventory, "SELECT at, software FROM inventories WHERE unit_id = ?", unit)
	}
	if db.IsMissing(err) {
		err = nil
	}
	return inventory, err
}

func (c *change) servicesOf(unit int64) (all []Service, err error) {
	err = c.Select(c.ctx, &all, "SELECT id, name, software_type FROM services WHERE id IN (SELECT service_id FROM instances WHERE unit_id = ?)", unit)
	return all, err
}

// SetInventory stores a unit's software list, and takes the versions of its services from it.
func (f *Fleet) SetInventory(ctx context.Context, unit int64, software Software) error {
	return f.change(ctx, system, func(c *change) error {
		err := c.exec("INSERT INTO inventories VALUES (?, ?, ?) ON CONFLICT (unit_id) DO UPDATE SET at = excluded.at, software = excluded.software", unit, c.now, software)
		if err != nil {
			return err
		}
		all, err := c.servicesOf(unit)
		for i := 0; i < len(all) && err == nil; i++ {
			if version, found := software.versionOf(&all[i]); !found {
				err = c.exec("DELETE FROM installs WHERE unit_id = ? AND service_id = ?", unit, all[i].ID)
			} else if version != "" {
				err = c.exec("INSERT INTO installs VALUES (?, ?, ?, 0) ON CONFLICT (unit_id, service_id) DO UPDATE SET version = excluded.version", unit, all[i].ID, version)
			}
		}
		return err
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
