package core

import (
	"context"
	"fmt"
	"slices"

	"sm-agent/fleet/internal/db"
)

// Instance is a desired instance: a claim that is to have a service.
type Instance struct {
	Claim
	ServiceID int64  `json:"serviceId"`
	Service   string `json:"service"`
	Tag       string `json:"tag,omitempty"`
	Installed string `json:"installed,omitempty" doc:"The version on the unit"`
	Desired   string `json:"desired,omitempty" doc:"The version of its update group"`
	// CampaignID and Stage name its update group.
	CampaignID int64  `json:"campaignId,omitempty"`
	Stage      int64  `json:"stage,omitempty"`
	Status     Status `json:"status" enum:"none,waiting,installing,installed,failed,run-failed"`
	Detail     string `json:"detail,omitempty"`
}

// Status is how an instance's last update stands.
type Status string

const (
	instanceTables = "instances i JOIN claims c ON c.id = i.claim_id JOIN units u ON u.id = i.unit_id"
	installedOf    = "coalesce((SELECT version FROM installs WHERE unit_id = i.unit_id AND service_id = i.service_id), '')"
	// lastAction is the instance's update group: nothing else says which that is, so the two cannot disagree.
	lastAction = `FROM actions WHERE unit_id = i.unit_id AND service_id = i.service_id AND campaign_id IS NOT NULL
		AND state IN ('pending', 'running', 'succeeded', 'failed') ORDER BY id DESC LIMIT 1`
	statusOf = `coalesce((SELECT CASE WHEN state = 'pending' THEN 'waiting' WHEN state = 'running' THEN 'installing'
		WHEN state = 'failed' THEN 'failed' WHEN run_failed THEN 'run-failed' ELSE 'installed' END ` + lastAction + `), 'none')`
)

var instances = listing{
	"instance", "c.id, i.service_id", instanceTables, "i.service_id, i.claim_id",
	map[string]string{
		"name": "c.name", "unit": "u.name", "lastSeen": "u.last_seen", "tag": "i.tag", "installed": installedOf, "status": statusOf,
	},
}

// InstanceFilter picks instances. What is left empty picks all.
type InstanceFilter struct {
	ClaimFilter
	Tag         string `json:"tag,omitempty" query:"tag"`
	Tagged      string `json:"tagged,omitempty" query:"tagged" enum:"yes,no"`
	Installed   string `json:"installed,omitempty" query:"installed"`
	Status      string `json:"status,omitempty" query:"status" enum:"none,waiting,installing,installed,failed,run-failed"`
	MemberOf    int64  `json:"memberOf,omitempty" query:"memberOf" doc:"A manual campaign"`
	NotMemberOf int64  `json:"notMemberOf,omitempty" query:"notMemberOf"`
}

// isMember is false for a campaign of another service, which may be another provider's.
const isMember = `EXISTS (SELECT 1 FROM members m JOIN campaigns mk ON mk.id = m.campaign_id
	WHERE m.campaign_id = ? AND m.claim_id = i.claim_id AND mk.service_id = i.service_id)`

func (f *Fleet) instancesWhere(a Actor, q InstanceFilter) where {
	return f.claimsWhere(a, q.ClaimFilter).andIf(q.Tag != "", "i.tag = ?", tidy(q.Tag, maxName)).
		andIf(q.Tagged == "yes", "i.tag <> ''").andIf(q.Tagged == "no", "i.tag = ''").
		andIf(q.Installed != "", installedOf+" = ?", tidy(q.Installed, maxName)).andIf(q.Status != "", statusOf+" = ?", q.Status).
		andIf(q.MemberOf != 0, isMember, q.MemberOf).andIf(q.NotMemberOf != 0, "NOT "+isMember, q.NotMemberOf)
}

// seesInstances keeps a provider from the other providers' services on a partner's units.
func (a Actor) seesInstances() where {
	return where{}.andIf(a.OwnerKind == Provider, "i.service_id IN (SELECT id FROM services WHERE provider_id = ?)", a.OwnerID)
}

// InstanceQuery asks for a page of instances.
type InstanceQuery struct {
	Paging
	InstanceFilter
	ServiceID int64 `query:"serviceId"`
	ClaimID   int64 `query:"claimId"`
}

// Instances lists desired instances, with how each stands.
func (f *Fleet) Instances(ctx context.Context, a Actor, q InstanceQuery) (Page[Instance], error) {
	w := f.instancesWhere(a, q.InstanceFilter).with(a.seesInstances()).
		andIf(q.ServiceID != 0, "i.service_id = ?", q.ServiceID).andIf(q.ClaimID != 0, "i.claim_id = ?", q.ClaimID)
	// The costly columns are read for the page's rows alone.
	page, err := list[Instance](ctx, f.DB.Reader, &instances, w, q.Paging)
	if err != nil {
		return page, err
	}
	var serviceIDs, claimIDs []int64
	places := map[[2]int64]*Instance{}
	for i, row := range page.Items {
		serviceIDs, claimIDs = append(serviceIDs, row.ServiceID), append(claimIDs, row.ID)
		places[[2]int64{row.ServiceID, row.ID}] = &page.Items[i]
	}
	slices.Sort(serviceIDs)
	var rows []Instance
	err = f.DB.Select(ctx, &rows, `SELECT `+claimColumns+`, i.service_id, i.tag, s.name AS service,
			`+installedOf+` AS installed, `+statusOf+` AS status, coalesce(v.label, '') AS desired,
			coalesce(k.id, 0) AS campaign_id, coalesce(a.stage, 0) AS stage, coalesce(a.detail, '') AS detail
		FROM `+instanceTables+` JOIN services s ON s.id = i.service_id LEFT JOIN actions a ON a.id = (SELECT id `+lastAction+`)
			LEFT JOIN campaigns k ON k.id = a.campaign_id LEFT JOIN versions v ON v.id = k.version_id
		WHERE i.service_id IN `+db.In(slices.Compact(serviceIDs))+` AND i.claim_id IN `+db.In(claimIDs))
	for _, row := range rows {
		if place := places[[2]int64{row.ServiceID, row.ID}]; place != nil {
			*place, place.Online = row, row.LastSeen >= f.onlineSince()
		}
	}
	return page, err
}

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
