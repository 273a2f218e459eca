package core

import "fmt"

// Role is what a user may do.
type Role string

// An admin has no owner, and acts for all. The others act for theirs.
const (
	Admin   Role = "admin"
	Manager Role = "manager"
	Viewer  Role = "viewer"
)

// Actor is a user who has logged in, or shown a token.
type Actor struct {
	ID        int64     `json:"id"`
	Name      string    `json:"name"`
	Role      Role      `json:"role" enum:"admin,manager,viewer"`
	OwnerID   int64     `json:"ownerId,omitempty"`
	OwnerKind OwnerKind `json:"ownerKind,omitempty" enum:"provider,oem"`
	OwnerName string    `json:"ownerName,omitempty"`
	// MustChange says that the password is a one-time one. Nothing else may be done until it is changed.
	MustChange bool `json:"mustChange"`
}

// owns is true of rows whose column names the actor's owner.
func (a Actor) owns(column string) where {
	return where{}.andIf(a.Role != Admin, column+" = ?", a.OwnerID)
}

// sees is owns, and is also true of a partner's rows.
func (a Actor) sees(column string) where {
	return where{}.andIf(a.Role != Admin, fmt.Sprintf(`%s IN (SELECT oem_id FROM partners WHERE provider_id = %d
		UNION SELECT provider_id FROM partners WHERE oem_id = %[2]d UNION SELECT %[2]d)`, column, a.OwnerID))
}

// ownerFor settles whose a new thing is. Only an admin has to say.
func (c *change) ownerFor(kind OwnerKind, id *int64) error {
	if *id == 0 {
		if *id = c.actor.OwnerID; *id == 0 {
			return refuse(Invalid, "%sId: an admin must say which", kind)
		}
	}
	owner, err := get[Owner](c.ctx, c.Reader, &owners, c.actor.owns("o.id").and("o.id = ?", *id))
	if err == nil && owner.Kind != kind {
		return refuse(Forbidden, "that is for an owner of the kind %s, and %s is of the kind %s", kind, owner.Name, owner.Kind)
	}
	return err
}
