package core

import (
	"context"
	"crypto/rand"
	"strings"

	"sm-agent/fleet/internal/db"
)

var users = listing{
	"user", `u.id, u.name, u.role, u.must_change,
		coalesce(o.id, 0) AS owner_id, coalesce(o.kind, '') AS owner_kind, coalesce(o.name, '') AS owner_name`,
	"users u LEFT JOIN owners o ON o.id = u.owner_id", "u.id", map[string]string{"name": "u.name", "role": "u.role"},
}

// NewUser is what makes a user.
type NewUser struct {
	Name    string `json:"name"`
	Role    Role   `json:"role" enum:"admin,manager,viewer"`
	OwnerID int64  `json:"ownerId,omitempty"`
}

// Users lists the users of the actor's owner.
func (f *Fleet) Users(ctx context.Context, a Actor, q Search) (Page[Actor], error) {
	return list[Actor](ctx, f.DB.Reader, &users, a.owns("u.owner_id").searching(q.Search, "u.name"), q.Paging)
}

// AddUser returns the user's one-time password.
func (f *Fleet) AddUser(ctx context.Context, a Actor, u NewUser) (s Secret, err error) {
	if u.Name = strings.ToLower(u.Name); a.Role != Admin && u.OwnerID == 0 {
		u.OwnerID = a.OwnerID
	}
	switch err := checkSlug("name", &u.Name); {
	case err != nil:
		return s, err
	case a.Role != Admin && (u.Role == Admin || u.OwnerID != a.OwnerID):
		return s, refuse(Forbidden, "only an admin can add an admin, or a user of another owner")
	case (u.Role == Admin) != (u.OwnerID == 0):
		return s, refuse(Invalid, "ownerId: an admin has no owner, and every other user has one")
	}
	s.Secret = rand.Text()
	hash := hashPassword(s.Secret)
	return s, f.change(ctx, a, func(c *change) error {
		err := c.Get(ctx, &s.ID, "INSERT INTO users (name, role, owner_id, password_hash, must_change) VALUES (?, ?, ?, ?, TRUE) RETURNING id",
			u.Name, u.Role, orNull(u.OwnerID), hash)
		if db.IsInUse(err) {
			return refuse(NotFound, "there is no such owner")
		} else if err != nil {
			return explain(err, "user")
		}
		return c.audit(u.OwnerID, "user.add", "%s, as %s", u.Name, u.Role)
	})
}

// FirstAdmin makes the user admin if there is no user, and returns its one-time password, or "".
func (f *Fleet) FirstAdmin(ctx context.Context) (string, error) {
	if n, err := f.DB.Int(ctx, "SELECT count(*) FROM users"); err != nil || n > 0 {
		return "", err
	}
	s, err := f.AddUser(ctx, system, NewUser{Name: "admin", Role: Admin})
	if FaultOf(err) == Conflict { // another replica was quicker
		return "", nil
	}
	return s.Secret, err
}

// DeleteUser ends the user's sessions and tokens too.
func (f *Fleet) DeleteUser(ctx context.Context, a Actor, id int64) error {
	return f.change(ctx, a, func(c *change) error {
		u, err := get[Actor](ctx, c.Reader, &users, a.owns("u.owner_id").and("u.id = ?", id))
		if err != nil {
			return err
		} else if id == a.ID {
			return refuse(Conflict, "you cannot delete yourself")
		} else if err := c.exec("DELETE FROM users WHERE id = ?", id); err != nil {
			return err
		}
		return c.audit(u.OwnerID, "user.delete", "%s", u.Name)
	})
}
