package core

import (
	"context"
	"fmt"
	"slices"
)

// Subscription gives a service to every claim of an OEM, or of one of its business users: later ones too.
type Subscription struct {
	ID             int64  `json:"id" readOnly:"true"`
	ServiceID      int64  `json:"serviceId"`
	OEMID          int64  `json:"oemId" db:"oem_id"`
	BusinessUserID int64  `json:"businessUserId,omitempty"`
	OEM            string `json:"oem,omitempty" readOnly:"true"`
	BusinessUser   string `json:"businessUser,omitempty" readOnly:"true"`
}

var subscriptions = listing{
	"subscription", "u.id, u.service_id, u.oem_id, coalesce(u.business_user_id, 0) AS business_user_id, " + unitNames,
	"subscriptions u JOIN services s ON s.id = u.service_id", "u.id", nil,
}

// ServiceQuery asks for a page of what belongs to a service, or to all.
type ServiceQuery struct {
	Paging
	ServiceID int64 `query:"serviceId"`
}

// Subscriptions lists those to a provider's services, or of an OEM.
func (f *Fleet) Subscriptions(ctx context.Context, a Actor, q ServiceQuery) (Page[Subscription], error) {
	w := a.sees("u.oem_id").with(a.sees("s.provider_id")).andIf(q.ServiceID != 0, "s.id = ?", q.ServiceID)
	return list[Subscription](ctx, f.DB.Reader, &subscriptions, w, q.Paging)
}

// Subscribed is the outcome of a subscription.
type Subscribed struct {
	Count
	ID         int64 `json:"id,omitempty"`
	CampaignID int64 `json:"campaignId,omitempty" doc:"The campaign that installs the released version for the business user, in stages"`
}

// Subscribe gives the service to the claims that are there. For a business user that is done by a campaign.
func (f *Fleet) Subscribe(ctx context.Context, a Actor, s Subscription, dryRun bool) (out Subscribed, err error) {
	err = f.change(ctx, a, func(c *change) error {
		own, err := c.ownService(s.ServiceID)
		if err != nil {
			return err
		} else if err := c.checkSubscription(s); err != nil {
			return err
		}
		w := f.unitsWhere(UnitFilter{OEMID: s.OEMID, BusinessUserID: s.BusinessUserID}).
			and("NOT EXISTS (SELECT 1 FROM instances WHERE service_id = ? AND claim_id = c.id)", s.ServiceID)
		if out.Count, err = c.count(claims.from, w); err != nil || dryRun {
			return err
		}
		out.ID, err = c.Int(ctx, "INSERT INTO subscriptions (service_id, oem_id, business_user_id) VALUES (?, ?, ?) RETURNING id",
			s.ServiceID, s.OEMID, orNull(s.BusinessUserID))
		if err != nil {
			return err
		} else if err := c.associate(s.ServiceID, s.BusinessUserID == 0, w); err != nil {
			return err
		}
		if s.BusinessUserID != 0 && out.Claims > 0 {
			if out.CampaignID, err = c.installFor(s); err != nil {
				return err
			}
		}
		return c.audit(own.ProviderID, "subscription.add", "%s: OEM %d, business user %d, %d claims",
			own.Name, s.OEMID, s.BusinessUserID, out.Claims)
	})
	return out, err
}

// installFor returns the campaign that brings the released version to a business user, or 0.
func (c *change) installFor(s Subscription) (int64, error) {
	released, err := c.released(s.ServiceID)
	if err != nil || released == nil || released.State != Finished { // one that is running takes them itself
		return 0, err
	}
	id, err := c.addCampaign(NewCampaign{ServiceID: s.ServiceID, Kind: Regular, VersionID: released.VersionID, BusinessUserID: s.BusinessUserID})
	if err != nil {
		return 0, err
	}
	// With a rank of its own, it would keep its units from an update that has started since the release.
	return id, c.exec("UPDATE campaigns SET rank = ? WHERE id = ?", released.Rank, id)
}

func (c *change) checkSubscription(s Subscription) error {
	allows := "SELECT 1 FROM (SELECT id AS oem_id FROM owners WHERE id = ?) u WHERE " + allowed(fmt.Sprint(s.ServiceID))
	if _, err := c.Int(c.ctx, allows, s.OEMID); err != nil {
		return explain(err, "OEM among those that allow this service")
	} else if err := c.checkOfOEM("business_users", "business user", s.OEMID, s.BusinessUserID); err != nil {
		return err
	}
	n, err := c.Int(c.ctx, "SELECT count(*) FROM subscriptions WHERE service_id = ? AND oem_id = ? AND coalesce(business_user_id, 0) = ?",
		s.ServiceID, s.OEMID, s.BusinessUserID)
	if n > 0 {
		return refuse(Conflict, "that subscription exists already")
	}
	return err
}

// Unsubscribe is for later claims. Those that have the service keep it.
func (f *Fleet) Unsubscribe(ctx context.Context, a Actor, id int64) error {
	return f.change(ctx, a, func(c *change) error {
		s, err := get[Subscription](ctx, c.Reader, &subscriptions, a.owns("s.provider_id").and("u.id = ?", id))
		if err != nil {
			return err
		}
		own, err := c.ownService(s.ServiceID)
		if err != nil {
			return err
		} else if err := c.exec("DELETE FROM subscriptions WHERE id = ?", id); err != nil {
			return err
		}
		return c.audit(own.ProviderID, "subscription.delete", "%s: %s %s", own.Name, s.OEM, s.BusinessUser)
	})
}

// subscribe gives the claims c of the units u the services of their subscriptions b.
func (c *change) subscribe(w where) error {
	return c.refillEach(fmt.Sprintf(`INSERT INTO instances (service_id, claim_id, unit_id, fresh) SELECT b.service_id, c.id, u.id, TRUE
		FROM %s JOIN subscriptions b ON b.oem_id = u.oem_id AND (b.business_user_id IS NULL OR b.business_user_id = u.business_user_id)
		WHERE %s ON CONFLICT DO NOTHING RETURNING service_id`, claims.from, w), w.args...)
}

// refillEach runs a statement that returns the ids of services.
func (c *change) refillEach(query string, args ...any) error {
	var ids []int64
	err := c.Select(c.ctx, &ids, query, args...)
	slices.Sort(ids)
	for _, service := range slices.Compact(ids) {
		c.refill(service)
	}
	return err
}
