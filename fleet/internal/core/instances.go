package core

import (
	"context"
	"fmt"
	"slices"
	"strings"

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
	map[string]string{"name": "c.name", "unit": "u.name", "lastSeen": "u.last_seen", "tag": "i.tag", "installed": installedOf, "status": statusOf},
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

// changeInstances counts the instances of a service that are selected and, unless it is a dry run, changes them.
func (f *Fleet) changeInstances(ctx context.Context, a Actor, service int64, s Selection, action string, work func(*change, where) error) (n Count, err error) {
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
	return c.exec(fmt.Sprintf("INSERT INTO instances (service_id, claim_id, unit_id, fresh) SELECT %d, c.id, u.id, %t FROM %s WHERE %s ON CONFLICT DO NOTHING",
		service, fresh, claims.from, w), w.args...)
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
	err := c.Select(c.ctx, &touched, fmt.Sprintf("DELETE FROM instances WHERE service_id = %d AND claim_id IN (SELECT c.id FROM %s WHERE i.service_id = %[1]d AND %[3]s) RETURNING unit_id",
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
	err := c.Select(c.ctx, &bare, "SELECT id FROM units u WHERE id IN "+db.In(units)+" AND NOT EXISTS (SELECT 1 FROM instances WHERE unit_id = u.id AND service_id = ?)", service)
	if err != nil {
		return err
	}
	w := where{}.and("service_id = ? AND campaign_id IS NOT NULL AND unit_id IN "+db.In(bare), service)
	if err := c.withdraw(w, "The service was removed"); err != nil {
		return err
	} else if err := c.exec("UPDATE actions SET state = 'dropped' WHERE state IN ('succeeded', 'failed', 'superseded') AND "+w.String(), w.args...); err != nil {
		return err
	}
	return c.touch(fmt.Sprintf(`INSERT INTO actions (unit_id, service_id, stage, rank, state, updated)
		SELECT u.id, s.id, 0, 0, 'pending', %d FROM units u, services s
		WHERE u.id IN %s AND s.id = %d AND s.software_type <> '%[4]s' AND u.attributes LIKE '%%"%[4]s":%%'
			AND (EXISTS (SELECT 1 FROM installs WHERE unit_id = u.id AND service_id = s.id)
				OR EXISTS (SELECT 1 FROM actions WHERE unit_id = u.id AND service_id = s.id AND state = 'canceling'))
		RETURNING unit_id`, c.now, db.In(bare), service, AgentAttribute))
}

// SetTag gives claims their one tag for a service. The empty tag is none.
func (f *Fleet) SetTag(ctx context.Context, a Actor, service int64, s Selection, tag string) (Count, error) {
	tag = strings.TrimSpace(tag)
	if err := checkText("tag", tag, maxName); err != nil {
		return Count{}, err
	}
	return f.changeInstances(ctx, a, service, s, fmt.Sprintf("tag %q", tag), func(c *change, w where) error {
		c.refill(service)
		return c.exec(fmt.Sprintf("UPDATE instances SET tag = ? WHERE service_id = %d AND claim_id IN (SELECT c.id FROM %s WHERE %s)", service, instanceTables, w),
			append([]any{tag}, w.args...)...)
	})
}

// Tag is a tagged group.
type Tag struct {
	ServiceID int64  `json:"serviceId"`
	Service   string `json:"service"`
	Tag       string `json:"tag"`
	Claims    int64  `json:"claims"`
}

// TagQuery asks for a page of tags.
type TagQuery struct {
	Search
	ServiceID int64 `query:"serviceId"`
}

// Tags lists the tags that are in use.
func (f *Fleet) Tags(ctx context.Context, a Actor, q TagQuery) (Page[Tag], error) {
	w := a.sees("u.oem_id").with(a.seesInstances()).and("i.tag <> ''").andIf(q.ServiceID != 0, "i.service_id = ?", q.ServiceID).searching(q.Search.Search, "i.tag")
	from := fmt.Sprintf(`(SELECT i.service_id, i.tag, count(*) AS claims FROM instances i JOIN units u ON u.id = i.unit_id WHERE %s GROUP BY 1, 2) t
		JOIN services s ON s.id = t.service_id`, w)
	l := listing{"tag", "t.*, s.name AS service", from, "t.service_id, t.tag", map[string]string{"tag": "t.tag", "service": "s.name", "claims": "t.claims"}}
	return list[Tag](ctx, f.DB.Reader, &l, where{args: w.args}, q.Paging)
}
