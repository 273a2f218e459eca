package core

import (
	"context"
	"crypto/subtle"
	"strings"

	"sm-agent/fleet/internal/db"
)

const (
	// maxAsking bounds the units that strangers can make by asking for approval.
	maxAsking = 1000
	minToken  = 16
)

// Device is a unit that has shown its token.
type Device struct {
	ID         int64
	State      UnitState
	TokenHash  string
	AskingHash string
	LastSeen   Time
	// Attributes is nil until the device has sent them.
	Attributes Attributes
}

// IsAgent reports whether the device is sm-agent, and so knows our additions to DDI.
func (d *Device) IsAgent() bool { return d.Attributes[AgentAttribute] != "" }

// Knock is what a device shows. It makes up its own Token, so enrolment can be repeated if an answer is lost.
type Knock struct {
	Tenant, Name, Token string
	// Provisioning is a provisioning token, or empty.
	Provisioning string
}

var (
	errWrongToken = refuse(Unauthorized, "the token is not this unit's")
	errAsking     = refuse(Forbidden, "the unit is waiting to be approved")
)

// Admit returns the unit whose token a device has. A device with no unit, or whose
// unit has no token, is enrolled if it has a provisioning token, and else may ask for approval.
func (f *Fleet) Admit(ctx context.Context, k Knock) (d Device, err error) {
	if checkSlug("tenant", &k.Tenant) != nil || checkSlug("name", &k.Name) != nil {
		return d, refuse(Invalid, "a tenant and a device id may only have ASCII letters, digits and . _ : @ + -, and %d bytes", maxName)
	}
	k.Tenant = strings.ToLower(k.Tenant)
	find := func() error {
		return f.DB.Get(ctx, &d, `SELECT u.id, u.state, u.token_hash, u.asking_hash, u.last_seen, u.attributes
			FROM owners o JOIN units u ON u.oem_id = o.id WHERE o.name = ? AND u.name = ?`, k.Tenant, k.Name)
	}
	if err = find(); db.IsMissing(err) || err == nil && d.TokenHash == "" && d.State != Blocked {
		if err = f.enrol(ctx, k, d); err == nil || FaultOf(err) == Conflict { // it may have knocked twice at once
			err = find()
		}
	}
	switch hash := HashToken(k.Token); {
	case err != nil:
		return d, err
	case d.AskingHash == hash:
		return d, errAsking
	case subtle.ConstantTimeCompare([]byte(d.TokenHash), []byte(hash)) != 1:
		return d, errWrongToken
	case d.State != Approved:
		return d, refuse(Forbidden, "the unit is %s", d.State)
	}
	return d, nil
}

// enrol writes nothing for a device that it refuses, or that has asked before.
func (f *Fleet) enrol(ctx context.Context, k Knock, d Device) error {
	oem, err := get[Owner](ctx, f.DB.Reader, &owners, where{}.and("o.name = ? AND o.kind = ?", k.Tenant, OEM))
	if FaultOf(err) == NotFound || len(k.Token) < minToken {
		return errWrongToken
	} else if err != nil {
		return err
	}
	pass, err := get[ProvisioningToken](ctx, f.DB.Reader, &provisioningTokens,
		where{}.and("oem_id = ? AND hash = ? AND (expires = 0 OR expires > ?)", oem.ID, HashToken(k.Provisioning), f.now()))
	if err == nil {
		return f.change(ctx, system, func(c *change) error { return c.enrol(oem.ID, k, d, pass) })
	} else if FaultOf(err) != NotFound {
		return err
	} else if !oem.TakesRequests {
		return refuse(Unauthorized, "the unit is not enrolled, and has no valid provisioning token")
	} else if d.AskingHash != "" { // the first to ask keeps its place, so that what is approved is what was shown
		return nil
	}
	return f.change(ctx, system, func(c *change) (err error) {
		id := d.ID
		if id == 0 {
			if n, err := c.Int(ctx, "SELECT count(*) FROM units WHERE oem_id = ? AND state = ?", oem.ID, Pending); err != nil {
				return err
			} else if n >= maxAsking {
				return refuse(Forbidden, "%d units are waiting to be approved, which is the limit", n)
			} else if id, err = c.addUnit(oem.ID, k.Name, Pending, UnitSettings{}); err != nil {
				return err
			}
		}
		return c.exec("UPDATE units SET asking_hash = ? WHERE id = ? AND token_hash = '' AND asking_hash = ''", HashToken(k.Token), id)
	})
}

func (c *change) enrol(oem int64, k Knock, d Device, pass ProvisioningToken) (err error) {
	if d.ID == 0 {
		if d.ID, err = c.addUnit(oem, k.Name, Approved, UnitSettings{}); err != nil {
			return err
		}
	}
	n, err := c.Exec(c.ctx, `UPDATE units SET state = ?, token_hash = ?, asking_hash = '', last_seen = ?,
			business_user_id = coalesce(business_user_id, ?)
		WHERE id = ? AND token_hash = '' AND state <> ?`, Approved, HashToken(k.Token), c.now, orNull(pass.BusinessUserID), d.ID, Blocked)
	if err != nil || n == 0 {
		return err
	}
	return c.welcome(where{}.and("u.id = ?", d.ID))
}
