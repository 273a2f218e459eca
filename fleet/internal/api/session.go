package api

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"sm-agent/fleet/internal/core"
)

const cookieName = "sm_fleet_session"

type callerKey struct{}

type caller struct {
	core.Actor
	token string
}

func callerOf(ctx context.Context) caller {
	c, _ := ctx.Value(callerKey{}).(caller) // the open calls have none
	return c
}

func actorOf(ctx context.Context) core.Actor { return callerOf(ctx).Actor }

// TokenOf returns the API token or the session of a request, or "".
func TokenOf(r *http.Request) string {
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	} else if cookie, err := r.Cookie(cookieName); err == nil {
		return cookie.Value
	}
	return ""
}

// authenticate stands before the router, so that no route can be left open by mistake.
func (r *routes) authenticate(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		call := req.Method + " " + strings.TrimPrefix(req.URL.Path, Prefix)
		if call == "GET /openapi.json" || call == "POST /session" {
			next.ServeHTTP(w, req)
			return
		}
		token := TokenOf(req)
		actor, err := r.fleet.Authenticate(req.Context(), token)
		if err == nil && actor.MustChange && !strings.Contains(call, " /session") {
			err = huma.Error403Forbidden("change the one-time password first")
		}
		if refused, ok := errors.AsType[huma.StatusError](refusal(err)); ok {
			w.Header().Set("Content-Type", "application/problem+json")
			w.WriteHeader(refused.GetStatus())
			_ = json.NewEncoder(w).Encode(refused) // the client may have gone
			return
		}
		next.ServeHTTP(w, req.WithContext(context.WithValue(req.Context(), callerKey{}, caller{actor, token})))
	})
}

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

func (r *routes) cookie(session string, err error) (*withCookie, error) {
	life := int(core.SessionLife / time.Second)
	if session == "" {
		life = -1
	}
	return &withCookie{http.Cookie{
		Name: cookieName, Value: session, Path: "/", MaxAge: life, HttpOnly: true, Secure: r.SecureCookie, SameSite: http.SameSiteStrictMode,
	}}, refusal(err)
}

func (r *routes) session() {
	login := operation("POST /session", "Log in, and get a cookie")
	login.Security = []map[string][]string{{}}
	huma.Register(r.api, login, func(ctx context.Context, in *withBody[Login]) (*withCookie, error) {
		_, session, err := r.fleet.Login(ctx, in.Body.Name, in.Body.Password)
		return r.cookie(session, err)
	})
	route(r, "GET /session", "Say who is calling", func(_ context.Context, a core.Actor, _ *struct{}) (core.Actor, error) { return a, nil })
	huma.Register(r.api, operation("DELETE /session", "Log out"), func(ctx context.Context, _ *struct{}) (*withCookie, error) {
		return r.cookie("", r.fleet.Logout(ctx, actorOf(ctx), callerOf(ctx).token))
	})
	huma.Register(r.api, operation("PUT /session/password", "Change one's password, which ends one's other sessions"),
		func(ctx context.Context, in *withBody[PasswordChange]) (*withCookie, error) {
			return r.cookie(r.fleet.ChangePassword(ctx, actorOf(ctx), in.Body.Old, in.Body.Password))
		})
}
