package tenant

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"sm-agent/test/rig"
)

// tokenLife is a tenant's default. ExpireTokens cuts it short.
const tokenLife = time.Hour

type fileHost struct {
	files  map[string]http.HandlerFunc
	tokens map[string]bool // all that were issued, and whether each is still good
}

// Host stores a file, and returns its URL.
func (c *Tenant) Host(content string) string {
	return c.HostFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(content))
	})
}

// HostFunc returns a URL at which handler answers those who have logged in.
func (c *Tenant) HostFunc(handler http.HandlerFunc) (url string) {
	c.locked(func() {
		path := fmt.Sprintf("/inventory/binaries/%d", len(c.host.files)+1)
		c.host.files[path], url = handler, c.Files.URL+path
	})
	return url
}

// FilesAt starts another server of the same files, with a certificate for a name.
func (c *Tenant) FilesAt(name string) *rig.Web {
	return rig.NewSecureWeb(c.t, c.CA.Issue(name), nil, c.serveFile)
}

// Tokens returns every token that was issued.
func (c *Tenant) Tokens() (tokens []string) {
	c.locked(func() { tokens = slices.Collect(maps.Keys(c.host.tokens)) })
	return tokens
}

// ExpireTokens ends the life of the tokens so far.
func (c *Tenant) ExpireTokens() {
	c.locked(func() {
		for token := range c.host.tokens {
			c.host.tokens[token] = false
		}
	})
}

func (c *Tenant) issueToken() {
	if c.login != ByCertificate {
		c.breach(BadLogin, "a token is asked for without a certificate")
		return
	}
	encode := base64.RawURLEncoding.EncodeToString
	claims := fmt.Appendf(nil, `{"iss":"127.0.0.1","ten":"t100","sub":"device_%s","exp":%d}`, DeviceID, time.Now().Add(tokenLife).Unix())
	token := encode([]byte(`{"alg":"RS256"}`)) + "." + encode(claims) + "." + rand.Text()
	c.host.tokens[token] = true
	c.send("s/dat", Row("71", token))
}

func (c *Tenant) serveFile(w http.ResponseWriter, r *http.Request) {
	var admitted bool
	var handler http.HandlerFunc
	c.locked(func() {
		token, bearer := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
		user, password, _ := r.BasicAuth()
		admitted = bearer && c.host.tokens[token] || c.login == ByPassword && user == Username && password == Password
		handler = c.host.files[r.URL.Path]
	})
	switch {
	case !admitted:
		http.Error(w, "Invalid credentials", http.StatusUnauthorized)
	case handler == nil:
		http.NotFound(w, r)
	default:
		handler(w, r)
	}
}
