package core

import "context"

// ProvisioningToken lets devices enrol without approval. It can do nothing else.
type ProvisioningToken struct {
	Token
	OEMID          int64 `json:"oemId,omitempty" db:"oem_id"`
	BusinessUserID int64 `json:"businessUserId,omitempty" doc:"New units are put into it"`
}

var provisioningTokens = listing{
	"provisioning token", "id, name, created, expires, oem_id, coalesce(business_user_id, 0) AS business_user_id",
	"provisioning_tokens", "id", map[string]string{"name": "name"},
}

// ProvisioningTokens lists an OEM's.
func (f *Fleet) ProvisioningTokens(ctx context.Context, a Actor, q Search) (Page[ProvisioningToken], error) {
	return list[ProvisioningToken](ctx, f.DB.Reader, &provisioningTokens, a.owns("oem_id").searching(q.Search, "name"), q.Paging)
}

// AddProvisioningToken makes one.
func (f *Fleet) AddProvisioningToken(ctx context.Context, a Actor, t ProvisioningToken) (s Secret, err error) {
	s.Secret = newToken("smp")
	err = f.change(ctx, a, func(c *change) (err error) {
		if err := c.ownerFor(OEM, &t.OEMID); err != nil {
			return err
		} else if err := checkName("name", &t.Name); err != nil {
			return err
		} else if err := c.checkOfOEM("business_users", "business user", t.OEMID, t.BusinessUserID); err != nil {
			return err
		}
		s.ID, err = c.Int(ctx, `INSERT INTO provisioning_tokens (oem_id, business_user_id, name, hash, created, expires)
			VALUES (?, ?, ?, ?, ?, ?) RETURNING id`,
			t.OEMID, orNull(t.BusinessUserID), t.Name, HashToken(s.Secret), c.now, t.Expires)
		if err != nil {
			return err
		}
		return c.audit(t.OEMID, "provisioning_tokens.add", "%s", t.Name)
	})
	return s, err
}

// DeleteProvisioningToken leaves the units that have enrolled with it.
func (f *Fleet) DeleteProvisioningToken(ctx context.Context, a Actor, id int64) error {
	return f.change(ctx, a, func(c *change) error { return c.deleteOfOEM("provisioning_tokens", "provisioning token", id) })
}
