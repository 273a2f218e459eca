package api_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
	"sm-agent/fleet/internal/limit"
	"sm-agent/fleet/internal/server"
)

func login(name, password string) string {
	return fmt.Sprintf(`{"name":%q,"password":%q}`, name, password)
}

func (a answer) cookie() *http.Cookie {
	return ft.Must(http.ParseSetCookie(a.header.Get("Set-Cookie")))
}

func (a answer) secret() string {
	var s core.Secret
	ft.Must(0, json.Unmarshal([]byte(a.body), &s))
	return s.Secret
}

func TestOneTimePasswordOpensOnlyItsOwnChange(t *testing.T) {
	onSite(t, nil, func(t *testing.T, s *site) {
		first, chosen := ft.Must(s.FirstAdmin(s.Ctx)), strings.Repeat("p", 72)
		ft.Want(t, "the password of a second start", ft.Must(s.FirstAdmin(s.Ctx)), "")
		old, e := s.want(204, "", "POST /session", login(" Admin", first)).cookie().Value, s.newEstate()
		for _, op := range s.operations() {
			if call, body := s.request(e, op); !strings.Contains(call, " /session") {
				s.want(403, old, call, body)
			}
		}
		s.want(403, old, "GET /templates/%20%2Fsession", "")
		s.want(403, old, "GET //metrics", "")
		change := func(old, password string) string { return fmt.Sprintf(`{"old":%q,"password":%q}`, old, password) }
		s.want(422, old, "PUT /session/password", change(first, "short"))
		s.want(403, old, "PUT /session/password", change("wrong", chosen))
		session := s.want(204, old, "PUT /session/password", change(first, chosen)).cookie().Value
		s.want(401, old, "GET /session", "")
		s.want(401, "", "POST /session", login("admin", first))
		s.want(401, "", "POST /session", login("admin", chosen+"more"))

		secrets := []string{
			first, chosen, session, s.Provisioning, ft.TokenOf(forProviders + "-0"),
			s.want(200, session, "POST /tokens", `{"name":"a"}`).secret(), s.want(200, session, e.fill("POST /users/$users/reset"), "").secret(),
		}
		for _, secret := range append(secrets, s.want(200, session, e.fill("POST /units/$units/token"), "").secret()) {
			if strings.Contains(s.dump(), secret) {
				t.Errorf("%q is stored as it is", secret)
			}
		}
	})
}

func TestSessionsAndTokensEnd(t *testing.T) {
	onSite(t, nil, func(_ *testing.T, s *site) {
		password := ft.Must(s.FirstAdmin(s.Ctx))
		open := func() string { return s.want(204, "", "POST /session", login("admin", password)).cookie().Value }
		left, kept, token := open(), open(), s.user("a", core.Admin, 0)
		s.want(422, token, "POST /tokens", `{"name":"a","expires":"2020-01-01T00:00:00Z"}`)
		brief := s.want(200, token, "POST /tokens", `{"name":"a","expires":"2027-03-22T13:00:00Z"}`).secret()
		s.want(204, left, "DELETE /session", "")
		s.want(401, left, "GET /session", "")
		s.want(200, kept, "GET /session", "")
		s.want(200, brief, "GET /session", "")
		s.Pass(core.SessionLife)
		s.want(401, kept, "GET /session", "")
		s.want(401, brief, "GET /session", "")
		s.want(200, token, "POST /users/2/reset", "")
		s.want(401, token, "GET /session", "")
	})
}

func TestAnotherSiteCannotUseTheCookie(t *testing.T) {
	onSite(t, func(c *server.Config) { c.PublicURL = "https://fleet.example" }, func(t *testing.T, s *site) {
		c := s.want(204, "", "POST /session", login("admin", ft.Must(s.FirstAdmin(s.Ctx)))).cookie()
		ft.Want(t, "the cookie's guards", []bool{c.HttpOnly, c.Secure, c.SameSite == http.SameSiteStrictMode}, []bool{true, true, true})
		e, cookie := s.newEstate(), c.Name+"="+s.user("a", core.Admin, 0)
		before := s.dump()
		for _, op := range s.operations() {
			if call, body := s.request(e, op); !isRead(call) {
				s.want(403, "", call, body, "Cookie", cookie, "Sec-Fetch-Site", "same-site")
				s.want(403, "", call, body, "Cookie", cookie, "Origin", "https://other.example")
			} else {
				s.want(200, "", call, "", "Cookie", cookie) // which must change nothing
			}
		}
		ft.Want(t, "the fleet", s.dump(), before)
		s.want(200, "", "POST /tokens", `{"name":"a"}`, "Cookie", cookie, "Origin", "https://fleet.example")
	})
}

func TestWrongPasswordsAreLimitedAndLogged(t *testing.T) {
	onSite(t, func(c *server.Config) {
		c.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}
		c.Limits.LoginsByAddress, c.Limits.LoginsByName = limit.Rate{Burst: 2, Every: time.Hour}, limit.Rate{Burst: 3, Every: time.Hour}
	}, func(t *testing.T, s *site) {
		password := ft.Must(s.AddUser(s.Ctx, s.OEM, core.NewUser{Name: "ops", Role: core.Viewer})).Secret
		try := func(status int, from, name, password string) answer {
			t.Helper()
			return s.want(status, "", "POST /session", login(name, password), "X-Forwarded-For", from)
		}
		try(204, "2001:db8::1", "ops", password)
		try(401, "2001:db8::1", "ops", "a")
		try(401, "192.0.2.9, 2001:db8::2", "a secret", "a")
		if try(429, "2001:db8::3", "ops", password).header.Get("Retry-After") == "" {
			t.Error("no Retry-After")
		}
		try(401, "192.0.2.1", "OPS", "a")
		try(401, "192.0.2.2:4000", "ops ", "a")
		try(429, "192.0.2.3", "ops", password)

		logged := func(a core.Actor) (lines []string) {
			for _, entry := range ft.Must(s.Audit(s.Ctx, a, core.Search{Search: "login"})).Items {
				lines = append(lines, entry.Actor+" "+entry.Action+" "+entry.Detail)
			}
			return lines
		}
		ft.Want(t, "the owner's log", logged(s.OEM), []string{
			"ops login.failed from 192.0.2.2", "ops login.failed from 192.0.2.1", "ops login.failed from 2001:db8::1", "ops login ops",
		})
		ft.Want(t, "a name that is no user's", logged(s.Admin)[2], "(unknown) login.failed from 2001:db8::2")
	})
}

func TestFailedLoginsInTheLogAreBounded(t *testing.T) {
	onSite(t, nil, func(t *testing.T, s *site) {
		ft.Must(s.DB.Writer.Exec("INSERT INTO audit (at, owner_id, actor, action, detail) VALUES (0, 0, '', 'kept', '')" +
			strings.Repeat(", (0, 0, '', 'login.failed', '')", 1000)))
		s.want(401, "", "POST /session", login("a", "b"))
		count := func(text string) int64 { return ft.Must(s.Audit(s.Ctx, s.Admin, core.Search{Search: text})).Total }
		ft.Want(t, "entries", []int64{count("login.failed"), count("127.0.0.1"), count("kept")}, []int64{1000, 1, 1})
	})
}

func TestEachChangeIsLogged(t *testing.T) {
	onSite(t, nil, func(t *testing.T, s *site) {
		e, admin := s.newEstate(), s.user("auditee", core.Admin, 0)
		entries := func() int64 { return ft.Must(s.Audit(s.Ctx, s.Admin, core.Search{Search: "auditee"})).Total }
		for _, op := range s.operations() {
			call, body := s.request(e, op)
			if isRead(call) || strings.Contains(call, " /session") || call == "POST /campaigns/preview" {
				continue
			}
			before := entries()
			if done := s.do(admin, call, body).status < 300; done != (entries() > before) {
				t.Errorf("%s: done is %t, and logged is not", call, done)
			}
		}
	})
}

func TestCallsAreLimitedForEachUserAndForStrangers(t *testing.T) {
	onSite(t, func(c *server.Config) { c.Limits.Calls = limit.Rate{Burst: 2, Every: time.Hour} }, func(t *testing.T, s *site) {
		for token, status := range map[string]int{s.user("a", core.Admin, 0): 200, s.user("b", core.Admin, 0): 200, "wrong": 401} {
			s.want(status, token, "GET /units", "", "X-Forwarded-For", "192.0.2.1") // no proxy is trusted
			s.want(status, token, "GET /units", "", "X-Forwarded-For", "192.0.2.2")
			if s.want(429, token, "GET /units", "").header.Get("Retry-After") == "" {
				t.Error("no Retry-After")
			}
		}
	})
}
