package api

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"sm-agent/fleet/internal/core"
)

type callerKey struct{}

// caller has no Actor in an open call.
type caller struct {
	core.Actor
	token   string
	address netip.Addr
	https   bool
}

func callerOf(ctx context.Context) caller {
	c, _ := ctx.Value(callerKey{}).(caller) // guard has put it there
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

var (
	openCalls = []string{"GET /openapi.json", "POST /session"}
	// firstCalls are those for a user who has a one-time password.
	firstCalls = []string{"GET /session", "DELETE /session", "PUT /session/password"}
)

// guard stands before the router, so that no route can be left open by mistake.
func (r *routes) guard(next http.Handler) http.Handler {
	origins := http.NewCrossOriginProtection()
	_ = origins.AddTrustedOrigin(r.PublicURL) // there may be none
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		if origins.Check(req) != nil {
			writeRefusal(w, huma.Error403Forbidden("a page of another site cannot make this call"))
		} else if c, err := r.admit(req); err != nil {
			writeRefusal(w, refusal(err))
		} else {
			next.ServeHTTP(w, req.WithContext(context.WithValue(req.Context(), callerKey{}, c)))
		}
	})
}

func (r *routes) admit(req *http.Request) (c caller, err error) {
	c.address = r.addressOf(req)
	// Anyone is believed about https, since that only makes their own cookie stricter.
	c.https = req.TLS != nil || strings.HasPrefix(r.PublicURL, "https:") || req.Header.Get("X-Forwarded-Proto") == "https"
	call := req.Method + " " + strings.TrimPrefix(req.URL.EscapedPath(), Prefix)
	if !slices.Contains(openCalls, call) {
		c.token = TokenOf(req)
		c.Actor, err = r.fleet.Authenticate(req.Context(), c.token)
	}
	key := strconv.FormatInt(c.ID, 10)
	if c.ID == 0 {
		key = networkOf(c.address)
	}
	if wait := r.calls.Take(key); wait > 0 {
		return c, tooMany("calls", wait)
	} else if c.MustChange && !slices.Contains(firstCalls, call) {
		return c, huma.Error403Forbidden("change the one-time password first")
	}
	return c, err
}

// addressOf returns the nearest address that is not a trusted proxy's. What is listed before that may be made up.
func (r *routes) addressOf(req *http.Request) netip.Addr {
	address := parseAddress(req.RemoteAddr)
	for _, hop := range slices.Backward(strings.Split(strings.Join(req.Header.Values("X-Forwarded-For"), ","), ",")) {
		earlier := parseAddress(strings.TrimSpace(hop))
		if !earlier.IsValid() || !slices.ContainsFunc(r.TrustedProxies, func(p netip.Prefix) bool { return p.Contains(address) }) {
			break
		}
		address = earlier
	}
	return address
}

// parseAddress takes one with or without a port, and returns the zero address for all else.
func parseAddress(text string) netip.Addr {
	address, err := netip.ParseAddr(text)
	if err != nil {
		withPort, _ := netip.ParseAddrPort(text)
		address = withPort.Addr()
	}
	return address.Unmap().WithZone("")
}

func writeRefusal(w http.ResponseWriter, err error) {
	if with, ok := errors.AsType[huma.HeadersError](err); ok {
		w.Header().Set("Retry-After", with.GetHeaders().Get("Retry-After"))
	}
	refused, _ := errors.AsType[huma.StatusError](err)
	if refused.GetStatus() == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(refused.GetStatus())
	_ = json.NewEncoder(w).Encode(refused) // the client may have gone
}
