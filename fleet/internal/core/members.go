package core

import (
	"context"
	"fmt"
	"slices"

	"sm-agent/fleet/internal/db"
)

// Candidate is an instance that a manual campaign could be for.
type Candidate struct {
	Instance
	Member bool `json:"member" doc:"It has been picked for the campaign"`
}

// CandidateQuery asks for a page of a campaign's candidates.
type CandidateQuery struct {
	Paging
	InstanceFilter
	CampaignID int64 `path:"id"`
}

// Candidates lists the instances of a campaign's service, and says which have been picked.
func (f *Fleet) Candidates(ctx context.Context, a Actor, q CandidateQuery) (page Page[Candidate], err error) {
	k, err := get[Campaign](ctx, f.DB.Reader, &campaigns, a.owns("s.provider_id").and("k.id = ?", q.CampaignID))
	if err != nil {
		return page, err
	}
	all, err := f.Instances(ctx, a, InstanceQuery{Paging: q.Paging, InstanceFilter: q.InstanceFilter, ServiceID: k.ServiceID})
	if err != nil {
		return page, err
	}
	var shown, picked []int64
	for _, instance := range all.Items {
		shown = append(shown, instance.ID)
	}
	err = f.DB.Select(ctx, &picked, "SELECT claim_id FROM members WHERE campaign_id = ? AND claim_id IN "+db.In(shown), k.ID)
	page = Page[Candidate]{[]Candidate{}, all.Total}
	for _, instance := range all.Items {
		page.Items = append(page.Items, Candidate{instance, slices.Contains(picked, instance.ID)})
	}
	return page, err
}

// SetMembers adds claims to a manual campaign that has not started, or takes them out.
func (f *Fleet) SetMembers(ctx context.Context, a Actor, campaign int64, s Selection, in bool) (Count, error) {
	k, err := get[Campaign](ctx, f.DB.Reader, &campaigns, a.seesCampaigns().and("k.id = ?", campaign))
	if err != nil {
		return Count{}, err
	}
	statement := "DELETE FROM members WHERE campaign_id = %d AND claim_id IN (SELECT c.id FROM %s WHERE %s)"
	if in {
		statement = "INSERT INTO members SELECT %d, c.id FROM %s WHERE %s ON CONFLICT DO NOTHING"
	}
	return f.changeInstances(ctx, a, k.ServiceID, s, fmt.Sprintf("in campaign %d: %t", campaign, in), func(c *change, w where) error {
		if n, err := c.Int(ctx, "SELECT count(*) FROM campaigns WHERE id = ? AND kind = ? AND state = ?", campaign, Manual, New); err != nil {
			return err
		} else if n == 0 {
			return refuse(Conflict, "claims are picked for a manual campaign, before it starts")
		}
		return c.exec(fmt.Sprintf(statement, campaign, instanceTables, w), w.args...)
	})
}
