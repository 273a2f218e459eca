package core

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"time"
)

const (
	// SessionLife is how long a login lasts.
	SessionLife = 12 * time.Hour
	// maxFailedLogins are kept in the audit log of each owner, since strangers can make them.
	maxFailedLogins = 1000
	maxTokens       = 100
)

// Token is an API token, which acts as its user.
type Token struct {
	ID      int64  `json:"id" readOnly:"true"`
	Name    string `json:"name"`
	Created Time   `json:"created,omitempty" readOnly:"true"`
	Expires Time   `json:"expires,omitempty"`
}

var tokens = listing{"token", "id, name, created, expires", "tokens", "id", map[string]string{"name": "name"}}

// Login returns the token of a new session.
func (f *Fleet) Login(ctx context.Context, name, password string) (a Actor, session string, err error) {
	err = f.withPassword(ctx, name, password, func(c *change) error {
		a = c.actor
		if session, err = c.openSession(); err != nil {
			return err
		}
		return c.audit(a.OwnerID, "login", "%s", a.Name)
	})
	return a, session, err
}

// NoteWrongPassword logs a failed login. A name that is no user's is not kept, since it may be a password.
func (f *Fleet) NoteWrongPassword(ctx context.Context, name, address string) error {
	return f.change(ctx, system, func(c *change) error {
		u, err := get[Actor](ctx, c.Reader, &users, where{}.and("u.name = ?", LoginName(name)))
		if FaultOf(err) == NotFound {
			u.Name = "(unknown)"
		} else if err != nil {
			return err
		}
		c.actor = u
		if err := c.audit(u.OwnerID, "login.failed", "from %s", address); err != nil {
			return err
		}
		const failures = "audit WHERE owner_id = ? AND action = 'login.failed'"
		return c.exec("DELETE FROM "+failures+" AND id <= (SELECT id FROM "+failures+" ORDER BY id DESC LIMIT 1 OFFSET ?)",
			u.OwnerID, u.OwnerID, maxFailedLogins)
	})
}

func (c *change) openSession() (string, error) {
	if err := c.exec("DELETE FROM tokens WHERE session AND expires < ?", c.now); err != nil {
		return "", err
	}
	s, err := c.addToken(true, Token{Expires: c.now + Time(SessionLife/time.Second)})
	return s.Secret, err
}

func (c *change) addToken(session bool, t Token) (s Secret, err error) {
	s.Secret = newToken("smf")
	err = c.Get(c.ctx, &s.ID, "INSERT INTO tokens (user_id, session, name, hash, created, expires) VALUES (?, ?, ?, ?, ?, ?) RETURNING id",
		c.actor.ID, session, t.Name, HashToken(s.Secret), c.now, t.Expires)
	return s, err
}

// Logout ends a session.
func (f *Fleet) Logout(ctx context.Context, a Actor, session string) error {
	return f.changeOwn(ctx, a, func(c *change) error {
		return c.exec("DELETE FROM tokens WHERE session AND hash = ?", HashToken(session))
	})
}

// Authenticate returns the user of a session or an API token.
func (f *Fleet) Authenticate(ctx context.Context, token string) (Actor, error) {
	a, err := get[Actor](ctx, f.DB.Reader, &users,
		where{}.and("u.id = (SELECT user_id FROM tokens WHERE hash = ? AND (expires = 0 OR expires > ?))", HashToken(token), f.now()))
	if FaultOf(err) == NotFound {
		return a, refuse(Unauthorized, "log in, or give a valid API token")
	}
	return a, err
}

// Tokens lists the actor's API tokens.
func (f *Fleet) Tokens(ctx context.Context, a Actor, q Search) (Page[Token], error) {
	return list[Token](ctx, f.DB.Reader, &tokens, where{}.and("user_id = ? AND NOT session", a.ID).searching(q.Search, "name"), q.Paging)
}

// AddToken makes an API token.
func (f *Fleet) AddToken(ctx context.Context, a Actor, t Token) (s Secret, err error) {
	if err := checkName("name", &t.Name); err != nil {
		return s, err
	} else if t.Expires != 0 && t.Expires <= f.now() {
		return s, refuse(Invalid, "expires: is in the past")
	}
	err = f.changeOwn(ctx, a, func(c *change) error {
		if n, err := c.Int(ctx, "SELECT count(*) FROM tokens WHERE user_id = ? AND NOT session", a.ID); err != nil {
			return err
		} else if n >= maxTokens {
			return refuse(Conflict, "a user has at most %d API tokens", maxTokens)
		} else if s, err = c.addToken(false, t); err != nil {
			return err
		}
		return c.audit(a.OwnerID, "token.add", "%d: %s", s.ID, t.Name)
	})
	return s, err
}

// DeleteToken revokes one of the actor's API tokens.
func (f *Fleet) DeleteToken(ctx context.Context, a Actor, id int64) error {
	return f.changeOwn(ctx, a, func(c *change) error {
		if err := c.one("token", "DELETE FROM tokens WHERE id = ? AND user_id = ?", id, a.ID); err != nil {
			return err
		}
		return c.audit(a.OwnerID, "token.delete", "%d", id)
	})
}

// Secret is shown once, and stored hashed.
type Secret struct {
	ID     int64  `json:"id"`
	Secret string `json:"secret"`
}

// HashToken is how a token is stored. It has too much entropy to need a slow hash.
func HashToken(token string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(token))) }

func newToken(prefix string) string { return prefix + "_" + rand.Text() }
