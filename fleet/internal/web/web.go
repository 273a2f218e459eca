// Package web serves the operator's pages. They are static files, which do all their work through /api/v1.
package web

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"time"

	"sm-agent/fleet/internal/api"
	"sm-agent/fleet/internal/core"
)

//go:embed assets
var assets embed.FS

// With no Trusted Types policy allowed, the browser itself refuses to parse a string as markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'self'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

var headers = map[string]string{
	"Content-Security-Policy":      policy,
	"X-Content-Type-Options":       "nosniff",
	"X-Frame-Options":              "DENY",
	"Referrer-Policy":              "same-origin",
	"Cross-Origin-Opener-Policy":   "same-origin",
	"Cross-Origin-Resource-Policy": "same-origin",
	"Permissions-Policy":           "camera=(), microphone=(), geolocation=()",
	"Cache-Control":                "private, no-cache",
}

// New returns the handler of /, /login and all that is below /login/ and /app/.
func New(fleet *core.Fleet) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /login", file("login/index.html"))
	mux.Handle("GET /login/{file}", folder("login/"))
	mux.Handle("GET /{$}", guard(fleet, file("app/index.html")))
	mux.Handle("GET /app/", guard(fleet, file("app/index.html")))
	mux.Handle("GET /app/assets/{file...}", guard(fleet, folder("app/")))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, value := range headers {
			w.Header().Set(name, value)
		}
		mux.ServeHTTP(w, r)
	})
}

// guard sends to the login page whoever has no session, or still has a one-time password.
func guard(fleet *core.Fleet, next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch actor, err := fleet.Authenticate(r.Context(), api.TokenOf(r)); {
		case err == nil && !actor.MustChange:
			next.ServeHTTP(w, r)
		case err == nil || core.FaultOf(err) == core.Unauthorized:
			http.Redirect(w, r, loginFor(r), http.StatusSeeOther)
		case r.Context().Err() == nil:
			slog.Error("a session cannot be checked", "error", err)
			http.Error(w, "the server has failed; its log says why", http.StatusInternalServerError)
		}
	}
}

func loginFor(r *http.Request) string {
	query := url.Values{}
	if r.URL.Path != "/" {
		query.Set("next", r.URL.RequestURI())
	}
	// A link from another site comes without the cookie, so the login page is told to look for it.
	if r.Header.Get("Sec-Fetch-Site") == "cross-site" {
		query.Set("linked", "1")
	}
	return strings.TrimSuffix("/login?"+query.Encode(), "?")
}

func folder(prefix string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { file(prefix+r.PathValue("file"))(w, r) }
}

func file(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		content, err := assets.ReadFile("assets/" + name)
		if err != nil {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("ETag", fmt.Sprintf(`"%.12x"`, sha256.Sum256(content)))
		http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(content))
	}
}
