package core

import (
	"context"
	"fmt"
)

// CountQuery picks the instances of a service, or of all that a provider has.
type CountQuery struct {
	InstanceFilter
	ServiceID  int64 `query:"serviceId"`
	ProviderID int64 `query:"providerId"`
}

// CountInstances says how many claims and units a ban, or the end of a partnership, would touch.
func (f *Fleet) CountInstances(ctx context.Context, a Actor, q CountQuery) (n Count, err error) {
	w := f.instancesWhere(a, q.InstanceFilter).with(a.seesInstances()).andIf(q.ServiceID != 0, "i.service_id = ?", q.ServiceID).
		andIf(q.ProviderID != 0, "i.service_id IN (SELECT id FROM services WHERE provider_id = ?)", q.ProviderID)
	query := fmt.Sprintf("SELECT count(DISTINCT c.id) AS claims, count(DISTINCT u.id) AS units FROM %s WHERE %s", instanceTables, w)
	err = f.DB.Get(ctx, &n, query, w.args...)
	return n, err
}
