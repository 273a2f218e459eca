package core

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"sync"

	"golang.org/x/crypto/bcrypt"

	"sm-agent/fleet/internal/db"
)

// The upper limit is bcrypt's.
const minPassword, maxPassword = 12, 72

func hashPassword(password string) string {
	hash, _ := bcrypt.GenerateFromPassword([]byte(password), bcrypt.DefaultCost) // its length has been checked
	return string(hash)
}

// decoy makes a wrong name take as long as a wrong password.
var decoy = sync.OnceValue(func() string { return hashPassword(rand.Text()) })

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
