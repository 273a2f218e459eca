package core

import "context"

// Claim is a use of a unit, such as its driver's or its owner's. Services are given to claims.
type Claim struct {
	ID           int64  `json:"id" readOnly:"true"`
	UnitID       int64  `json:"unitId"`
	Name         string `json:"name"`
	Unit         string `json:"unit" readOnly:"true"`
	OEMID        int64  `json:"oemId" readOnly:"true" db:"oem_id"`
	OEM          string `json:"oem" readOnly:"true"`
	BusinessUser string `json:"businessUser,omitempty" readOnly:"true"`
	Online       bool   `json:"online" readOnly:"true" db:"-"`
	LastSeen     Time   `json:"lastSeen,omitempty" readOnly:"true"`
}

const claimColumns = "c.id, c.unit_id, c.name, u.name AS unit, u.oem_id, u.last_seen, " + unitNames

var claims = listing{
	"claim", claimColumns, "claims c JOIN units u ON u.id = c.unit_id", "c.id",
	map[string]string{"name": "c.name", "unit": "u.name", "lastSeen": "u.last_seen"},
}

// ClaimFilter picks claims. What is left empty picks all.
type ClaimFilter struct {
	UnitFilter
	Search string `json:"search,omitempty" query:"search" doc:"A part of the claim's or the unit's name"`
	UnitID int64  `json:"unitId,omitempty" query:"unitId"`
}

func (f *Fleet) claimsWhere(a Actor, q ClaimFilter) where {
	return a.sees("u.oem_id").with(f.unitsWhere(q.UnitFilter)).andIf(q.UnitID != 0, "u.id = ?", q.UnitID).
		searching(q.Search, "c.name", "u.name")
}

// ClaimQuery asks for a page of claims.
type ClaimQuery struct {
	Paging
	ClaimFilter
}

// Claims lists those of an OEM, or of a provider's partners.
func (f *Fleet) Claims(ctx context.Context, a Actor, q ClaimQuery) (Page[Claim], error) {
	page, err := list[Claim](ctx, f.DB.Reader, &claims, f.claimsWhere(a, q.ClaimFilter), q.Paging)
	for i := range page.Items {
		page.Items[i].Online = page.Items[i].LastSeen >= f.onlineSince()
	}
	return page, err
}

// Claim returns one claim.
func (f *Fleet) Claim(ctx context.Context, a Actor, id int64) (Claim, error) {
	claim, err := get[Claim](ctx, f.DB.Reader, &claims, a.sees("u.oem_id").and("c.id = ?", id))
	claim.Online = claim.LastSeen >= f.onlineSince()
	return claim, err
}

// AddClaim is the OEM's to do.
func (f *Fleet) AddClaim(ctx context.Context, a Actor, claim Claim) (Claim, error) {
	if err := checkName("name", &claim.Name); err != nil {
		return claim, err
	}
	err := f.changeUnit(ctx, a, claim.UnitID, "claim", func(c *change, u Unit) error {
		if err := c.Get(ctx, &claim.ID, "INSERT INTO claims (unit_id, name) VALUES (?, ?) RETURNING id", u.ID, claim.Name); err != nil {
			return explain(err, "claim")
		}
		return c.subscribe(where{}.and("c.id = ?", claim.ID))
	})
	if err != nil {
		return claim, err
	}
	return f.Claim(ctx, a, claim.ID)
}

// DeleteClaim removes the services that no other claim on the unit has.
func (f *Fleet) DeleteClaim(ctx context.Context, a Actor, id int64) error {
	return f.change(ctx, a, func(c *change) error {
		claim, err := get[Claim](ctx, c.Reader, &claims, a.owns("u.oem_id").and("c.id = ?", id))
		if err != nil {
			return err
		}
		var had []int64
		if err := c.Select(ctx, &had, "SELECT service_id FROM instances WHERE claim_id = ? ORDER BY service_id", id); err != nil {
			return err
		}
		for _, service := range had {
			if err := c.dissociate(service, where{}.and("c.id = ?", id)); err != nil {
				return err
			}
		}
		if err := c.exec("DELETE FROM claims WHERE id = ?", id); err != nil {
			return err
		}
		return c.audit(claim.OEMID, "claim.delete", "%s on %s", claim.Name, claim.Unit)
	})
}
