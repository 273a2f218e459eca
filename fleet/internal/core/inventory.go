package core

import (
	"context"
	"database/sql/driver"

	"sm-agent/fleet/internal/db"
	"sm-agent/proto"
)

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
	err = c.Select(c.ctx, &all,
		"SELECT id, name, software_type FROM services WHERE id IN (SELECT service_id FROM instances WHERE unit_id = ?)", unit)
	return all, err
}

// SetInventory stores a unit's software list, and takes the versions of its services from it.
func (f *Fleet) SetInventory(ctx context.Context, unit int64, software Software) error {
	return f.change(ctx, system, func(c *change) error {
		err := c.exec(`INSERT INTO inventories VALUES (?, ?, ?)
			ON CONFLICT (unit_id) DO UPDATE SET at = excluded.at, software = excluded.software`, unit, c.now, software)
		if err != nil {
			return err
		}
		all, err := c.servicesOf(unit)
		for i := 0; i < len(all) && err == nil; i++ {
			if version, found := software.versionOf(&all[i]); !found {
				err = c.exec("DELETE FROM installs WHERE unit_id = ? AND service_id = ?", unit, all[i].ID)
			} else if version != "" {
				err = c.exec(`INSERT INTO installs VALUES (?, ?, ?, 0)
					ON CONFLICT (unit_id, service_id) DO UPDATE SET version = excluded.version`, unit, all[i].ID, version)
			}
		}
		return err
	})
}
