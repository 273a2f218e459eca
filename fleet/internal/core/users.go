package core

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"sync"
	"time"

	"golang.org/x/crypto/bcrypt"

	"sm-agent/fleet/internal/db"
)

const (
	// SessionLife is how long a login lasts.
	SessionLife = 12 * time.Hour
	// The upper limit is bcrypt's.
	minPassword, maxPassword = 12, 72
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

// Secret is shown once, and stored hashed.
type Secret struct {
	ID     int64  `json:"id"`
	Secret string `json:"secret"`
}

func hashPassword(password string) string {
	hash, _ := bcrypt.GenerateFromPassword([]byte(password), bcrypt.DefaultCost) // its length has been checked
	return string(hash)
}

// decoy makes a wrong name take as long as a wrong password.
var decoy = sync.OnceValue(func() string { return hashPassword(rand.Text()) })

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

// orNull stores the id 0 as no reference.
func orNull(id int64) *int64 {
	if id == 0 {
		return nil
	}
	return &id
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

// ResetPassword gives a user a new one-time password, and ends its sessions and tokens.
func (f *Fleet) ResetPassword(ctx context.Context, a Actor, id int64) (Secret, error) {
	s := Secret{id, rand.Text()}
	hash := hashPassword(s.Secret)
	return s, f.change(ctx, a, func(c *change) error {
		u, err := get[Actor](ctx, c.Reader, &users, a.owns("u.owner_id").and("u.id = ?", id))
		if err != nil {
			return err
		} else if err := c.exec("UPDATE users SET password_hash = ?, must_change = TRUE WHERE id = ?", hash, id); err != nil {
			return err
		} else if err := c.exec("DELETE FROM tokens WHERE user_id = ?", id); err != nil {
			return err
		}
		return c.audit(u.OwnerID, "user.reset", "%s", u.Name)
	})
}

// Rescue is ResetPassword for whoever has the database itself.
func (f *Fleet) Rescue(ctx context.Context, name string) (Secret, error) {
	u, err := get[Actor](ctx, f.DB.Reader, &users, where{}.and("u.name = ?", LoginName(name)))
	if err != nil {
		return Secret{}, err
	}
	return f.ResetPassword(ctx, system, u.ID)
}

// LoginName is the name that is looked up for one that was typed.
func LoginName(typed string) string { return tidy(strings.ToLower(strings.TrimSpace(typed)), maxName) }

var errWrongPassword = refuse(Unauthorized, "the name or the password is wrong")

// withPassword makes a change for the user who has a password.
func (f *Fleet) withPassword(ctx context.Context, name, password string, work func(*change) error) error {
	name, hash := LoginName(name), decoy()
	if err := f.DB.Get(ctx, &hash, "SELECT password_hash FROM users WHERE name = ?", name); err != nil && !db.IsMissing(err) {
		return err
	} else if bcrypt.CompareHashAndPassword([]byte(hash), []byte(password)) != nil || len(password) > maxPassword {
		return errWrongPassword
	}
	return f.change(ctx, system, func(c *change) error {
		// The comparison is slow, and a reset that was made meanwhile must hold.
		id, err := c.Int(ctx, "UPDATE users SET name = name WHERE name = ? AND password_hash = ? RETURNING id", name, hash)
		if db.IsMissing(err) {
			return errWrongPassword
		} else if err != nil {
			return err
		} else if c.actor, err = get[Actor](ctx, c.Reader, &users, where{}.and("u.id = ?", id)); err != nil {
			return err
		}
		return work(c)
	})
}

// changeOwn is a change to the actor's own login, which a viewer may make too.
func (f *Fleet) changeOwn(ctx context.Context, a Actor, work func(*change) error) error {
	a.Role = Manager
	return f.change(ctx, a, work)
}

// ChangePassword ends every session of the user, and returns the token of a new one.
func (f *Fleet) ChangePassword(ctx context.Context, a Actor, old, password string) (session string, err error) {
	if len(password) < minPassword || len(password) > maxPassword || password == old {
		return "", refuse(Invalid, "password: must be a new one of %d to %d bytes", minPassword, maxPassword)
	}
	hash := hashPassword(password)
	err = f.withPassword(ctx, a.Name, old, func(c *change) error {
		if err := c.exec("UPDATE users SET password_hash = ?, must_change = FALSE WHERE id = ?", hash, a.ID); err != nil {
			return err
		} else if err := c.exec("DELETE FROM tokens WHERE user_id = ? AND session", a.ID); err != nil {
			return err
		} else if session, err = c.openSession(); err != nil {
			return err
		}
		return c.audit(a.OwnerID, "user.password", "%s", a.Name)
	})
	if errors.Is(err, errWrongPassword) { // the session is still good
		err = refuse(Forbidden, "the old password is wrong")
	}
	return session, err
}
