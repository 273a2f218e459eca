package api

import (
	"context"
	"net/http"
	"time"

	"sm-agent/fleet/internal/core"
)

const cookieName = "sm_fleet_session"

// Login is a user's name and password.
type Login struct {
	Name     string `json:"name"`
	Password string `json:"password"`
}

// PasswordChange is a user's old and new password.
type PasswordChange struct {
	Old      string `json:"old"`
	Password string `json:"password"`
}

type withCookie struct {
	Cookie http.Cookie `header:"Set-Cookie"`
}

// cookie deletes the browser's for the empty session.
func cookie(ctx context.Context, session string) *withCookie {
	life := int(core.SessionLife / time.Second)
	if session == "" {
		life = -1
	}
	return &withCookie{http.Cookie{
		Name: cookieName, Value: session, Path: "/", MaxAge: life, HttpOnly: true, Secure: callerOf(ctx).https, SameSite: http.SameSiteStrictMode,
	}}
}

func (r *routes) session() {
	login := operation("POST /session", "Log in, and get a cookie")
	login.Security, login.MaxBodyBytes = []map[string][]string{{}}, 4<<10
	register(r, login, func(ctx context.Context, in *withBody[Login]) (*withCookie, error) {
		var session string
		err := r.tryPassword(ctx, in.Body.Name, func() (err error) {
			_, session, err = r.fleet.Login(ctx, in.Body.Name, in.Body.Password)
			return err
		})
		return cookie(ctx, session), err
	})
	route(r, "GET /session", "Say who is calling", func(_ context.Context, a core.Actor, _ *struct{}) (core.Actor, error) { return a, nil })
	register(r, operation("DELETE /session", "Log out"), func(ctx context.Context, _ *struct{}) (*withCookie, error) {
		return cookie(ctx, ""), r.fleet.Logout(ctx, actorOf(ctx), callerOf(ctx).token)
	})
	change := operation("PUT /session/password", "Change one's password, which ends one's other sessions")
	register(r, change, func(ctx context.Context, in *withBody[PasswordChange]) (*withCookie, error) {
		var session string
		err := r.tryPassword(ctx, actorOf(ctx).Name, func() (err error) {
			session, err = r.fleet.ChangePassword(ctx, actorOf(ctx), in.Body.Old, in.Body.Password)
			return err
		})
		return cookie(ctx, session), err
	})
}
