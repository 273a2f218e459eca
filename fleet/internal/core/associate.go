package core

import (
	"context"
	"fmt"
	"slices"

	"sm-agent/fleet/internal/db"
)

// Associate gives a service to claims. Each is then offered the released version, or joins a running campaign.
func (f *Fleet) Associate(ctx context.Context, a Actor, service int64, s Selection) (n Count, err error) {
	if s.Filter != nil && *s.Filter != (InstanceFilter{ClaimFilter: s.Filter.ClaimFilter}) {
		return n, refuse(Invalid, "filter: a claim that does not have the service has no tag, version, status or group")
	}
	w, err := f.selected(a, s)
	if err != nil {
		return n, err
	}
	w = w.and(allowed(fmt.Sprint(service))).and("NOT EXISTS (SELECT 1 FROM instances WHERE service_id = ? AND claim_id = c.id)", service)
	err = f.change(ctx, a, func(c *change) error {
		own, err := c.ownService(service)
		if err != nil {
			return err
		} else if n, err = c.count(claims.from, w); err != nil || s.DryRun {
			return err
		} else if err := c.associate(service, true, w); err != nil {
			return err
		}
		return c.audit(own.ProviderID, "instances.add", "%s: %d claims", own.Name, n.Claims)
	})
	return n, err
}

func (c *change) associate(service int64, fresh bool, w where) error {
	c.refill(service)
	return c.exec(fmt.Sprintf(`INSERT INTO instances (service_id, claim_id, unit_id, fresh)
		SELECT %d, c.id, u.id, %t FROM %s WHERE %s ON CONFLICT DO NOTHING`, service, fresh, claims.from, w), w.args...)
}

// Dissociate takes a service from claims, and has it removed from each unit where no claim is left with it.
func (f *Fleet) Dissociate(ctx context.Context, a Actor, service int64, s Selection) (Count, error) {
	return f.changeInstances(ctx, a, service, s, "remove", func(c *change, w where) error { return c.dissociate(service, w) })
}

func (c *change) dissociate(service int64, w where) error {
	if err := c.lock(service); err != nil {
		return err
	}
	var touched []int64
	err := c.Select(c.ctx, &touched, fmt.Sprintf(`DELETE FROM instances WHERE service_id = %d
		AND claim_id IN (SELECT c.id FROM %s WHERE i.service_id = %[1]d AND %[3]s) RETURNING unit_id`,
		service, instanceTables, w), w.args...)
	if err != nil {
		return err
	}
	c.refill(service)
	for some := range slices.Chunk(touched, 5000) {
		if err := c.uninstall(service, some); err != nil {
			return err
		}
	}
	return nil
}

// uninstall only sends a removal to sm-agent, since DDI has none, and never that of the agent itself.
func (c *change) uninstall(service int64, units []int64) error {
	var bare []int64
	err := c.Select(c.ctx, &bare, "SELECT id FROM units u WHERE id IN "+db.In(units)+
		" AND NOT EXISTS (SELECT 1 FROM instances WHERE unit_id = u.id AND service_id = ?)", service)
	if err != nil {
		return err
	}
	w := where{}.and("service_id = ? AND campaign_id IS NOT NULL AND unit_id IN "+db.In(bare), service)
	if err := c.withdraw(w, "The service was removed"); err != nil {
		return err
	} else if err := c.outdate(w); err != nil {
		return err
	}
	err = c.exec("UPDATE actions SET state = 'dropped' WHERE state IN ('succeeded', 'failed', 'superseded') AND "+w.String(), w.args...)
	if err != nil {
		return err
	}
	return c.touch(fmt.Sprintf(`INSERT INTO actions (unit_id, service_id, stage, rank, state, updated)
		SELECT u.id, s.id, 0, 0, 'pending', %d FROM units u, services s
		WHERE u.id IN %s AND s.id = %d AND s.software_type <> '%[4]s' AND u.attributes LIKE '%%"%[4]s":%%'
			AND (EXISTS (SELECT 1 FROM installs WHERE unit_id = u.id AND service_id = s.id)
				OR EXISTS (SELECT 1 FROM actions WHERE unit_id = u.id AND service_id = s.id AND state = 'canceling'))
		RETURNING unit_id`, c.now, db.In(bare), service, AgentAttribute))
}
