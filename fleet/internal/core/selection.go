package core

import (
	"context"
	"fmt"

	"sm-agent/fleet/internal/db"
)

// Selection names claims for a change: by their ids, or all that a filter picks.
type Selection struct {
	ClaimIDs []int64         `json:"claimIds,omitempty" maxItems:"10000"`
	Filter   *InstanceFilter `json:"filter,omitempty" doc:"An empty object picks every claim"`
	DryRun   bool            `json:"dryRun,omitempty" doc:"Only count"`
}

func (f *Fleet) selected(a Actor, s Selection) (where, error) {
	if (s.Filter == nil) == (s.ClaimIDs == nil) {
		return where{}, refuse(Invalid, "give one of claimIds and filter")
	} else if s.Filter != nil {
		return f.instancesWhere(a, *s.Filter), nil
	}
	return a.sees("u.oem_id").and("c.id IN " + db.In(s.ClaimIDs)), nil
}

func (c *change) count(from string, w where) (n Count, err error) {
	return n, c.Get(c.ctx, &n, fmt.Sprintf("SELECT count(*) AS claims, count(DISTINCT u.id) AS units FROM %s WHERE %s", from, w), w.args...)
}

// Count is how many a change has touched or, in a dry run, would touch.
type Count struct {
	Claims int64 `json:"claims"`
	Units  int64 `json:"units"`
}

// changeInstances counts the instances of a service that are selected and, unless it is a dry run, changes them.
func (f *Fleet) changeInstances(
	ctx context.Context, a Actor, service int64, s Selection, action string, work func(*change, where) error,
) (n Count, err error) {
	w, err := f.selected(a, s)
	if err != nil {
		return n, err
	}
	w = w.and("i.service_id = ?", service)
	err = f.change(ctx, a, func(c *change) error {
		own, err := c.ownService(service)
		if err != nil {
			return err
		} else if n, err = c.count(instanceTables, w); err != nil || s.DryRun {
			return err
		} else if err := work(c, w); err != nil {
			return err
		}
		return c.audit(own.ProviderID, "instances.change", "%s: %s, %d claims", own.Name, action, n.Claims)
	})
	return n, err
}
