package web_test

import (
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
	"sm-agent/fleet/internal/web"
)

func TestOnlyTheLoginPageIsOpen(t *testing.T) {
	t.Parallel()
	w := ft.NewWorld(t, "")
	session := site{World: w}.session("root", core.Admin, w.Admin)
	_, oneTime, err := w.Login(w.Ctx, "new", ft.Must(w.AddUser(w.Ctx, w.Admin, core.NewUser{Name: "new", Role: core.Admin})).Secret)
	ft.Check(t, err)
	get := func(path, token, etag string) *httptest.ResponseRecorder {
		r, answer := httptest.NewRequest(http.MethodGet, path, nil), httptest.NewRecorder()
		r.Header.Set("Cookie", "sm_fleet_session="+token)
		r.Header.Set("If-None-Match", etag)
		web.New(w.Fleet).ServeHTTP(answer, r)
		ft.Want(t, path+" has a policy", strings.HasPrefix(answer.Header().Get("Content-Security-Policy"), "default-src 'none'"), true)
		return answer
	}

	closed := []string{"/", "/app/services/1"}
	ft.Check(t, fs.WalkDir(os.DirFS("assets/app"), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			closed = append(closed, "/app/assets/"+name)
		}
		return err
	}))
	for _, path := range closed {
		for _, token := range []string{"", "wrong", oneTime} {
			ft.Want(t, path+" with no session", get(path, token, "").Code, http.StatusSeeOther)
		}
		first := get(path, session, "")
		ft.Want(t, path, first.Code, http.StatusOK)
		ft.Want(t, path+" again", get(path, session, first.Header().Get("ETag")).Code, http.StatusNotModified)
	}
	ft.Want(t, "the way back", get("/app/units?page=2", "", "").Header().Get("Location"), "/login?next=%2Fapp%2Funits%3Fpage%3D2")
	for path, status := range map[string]int{"/login": 200, "/login/login.js": 200, "/login/..%2Fapp%2Fmain.js": 404, "/other": 404} {
		ft.Want(t, path, get(path, "", "").Code, status)
	}
}

func TestLoginChangesAOneTimePasswordAndGoesBack(t *testing.T) {
	s := newSite(t)
	b, once := s.tab(t), ft.Must(s.FirstAdmin(s.Ctx))
	logIn := func(password string) {
		b.fill("Name", "admin")
		b.fill("Password", password)
		b.press("Log in")
	}
	b.open("/app/owners?search=acme")
	b.expectRefusal()
	logIn("wrong")
	b.see("The name or the password is wrong")
	b.shoot("login")
	logIn(once)
	b.fill("New password", password)
	b.fill("New password again", password+"!")
	b.press("Save and go on")
	b.see("The two passwords differ")
	b.fill("New password again", password)
	b.press("Save and go on")
	b.see("Owners", "acme", "1–1 of 1")
	b.press("Log out")
	b.see("Log in")

	b.open("/login?next=//127.0.0.1:1/")
	logIn(password)
	b.see("First steps")
	b.open("/app/owners")             // the overview polls, and could be refused before the press below
	ft.Must(s.Rescue(s.Ctx, "admin")) // which ends the session
	b.expectRefusal()
	b.press("Audit log")
	b.until(`return location.pathname === '/login'`)
}
