package api_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
	"sm-agent/fleet/internal/server"
	"sm-agent/fleet/internal/sheet"
)

var (
	oddWords = []string{"a\x00", "\xff", "-1", "9223372036854775807", "99999999999999999999", `'"%_\?`}
	oddJSON  = []string{
		`"a\u0000"`, "\"\xff\"", "-1", "9223372036854775807", "1e400", "null", `"'?"`, `"9999-12-31T23:59:59-12:00"`,
		`"` + strings.Repeat("é", 3000) + `"`,
	}
	unfit     = regexp.MustCompile(`%00|%FF|\\u0000|\x{FFFD}`) // the last is any byte that is not UTF-8
	jsonValue = regexp.MustCompile(`[:\[]("[^"]*"|\d+|true)`)
)

func TestOddInputIsNeverAFailureOfTheServer(t *testing.T) {
	onSite(t, nil, func(t *testing.T, s *site) {
		e, admin, ops := s.newEstate(), s.user("admin", core.Admin, 0), s.operations()
		try := func(call, body string) {
			if got := s.do(admin, call, body); got.status >= 500 || unfit.MatchString(call+body) && got.status < 400 {
				t.Errorf("%s %.200q: %d %s", call, body, got.status, got.body)
			}
		}
		for _, op := range ops {
			call, body := s.request(e, op)
			for _, p := range op.Parameters {
				for _, word := range oddWords {
					odd := call + "?" + p.Name + "=" + url.QueryEscape(word)
					if p.In == "path" {
						odd, _ = s.request(e, operation{call: strings.Replace(op.call, "{"+p.Name+"}", url.PathEscape(word), 1)})
					}
					try(odd, body)
				}
			}
			for _, at := range jsonValue.FindAllStringSubmatchIndex(body, -1) {
				for _, value := range oddJSON {
					try(call, body[:at[2]]+value+body[at[3]:])
				}
			}
			if body != "" {
				for _, odd := range []string{"", "null", "[]", body[:len(body)-1], strings.Repeat("[", 20_000)} {
					try(call, odd)
				}
			}
		}
		for _, op := range ops { // nothing that was taken may have spoilt a list
			if call, _ := s.request(e, op); isRead(call) {
				s.want(200, admin, call, "")
			}
		}
	})
}

func TestSizeLimits(t *testing.T) {
	onSite(t, func(c *server.Config) { c.MaxArtifact = 10 }, func(t *testing.T, s *site) {
		admin := s.user("admin", core.Admin, 0)
		upload := fmt.Sprintf("PUT /versions/%d/artifacts/a", ft.Must(s.AddVersion(s.Ctx, s.Provider, s.App.ID, "1")).ID)
		s.want(200, admin, upload, "0123456789")
		s.want(413, admin, upload, "0123456789a")
		s.want(413, "", "POST /session", `{"name":"`+strings.Repeat("a", 5000)+`"}`)
		s.want(413, admin, "POST /owners", `{"name":"`+strings.Repeat("a", 1<<20)+`"}`)
		s.want(431, "", "GET //healthz", "", "Cookie", strings.Repeat("a", 40<<10))
		ft.Want(t, "a file of no stated length", s.raw(admin, upload, "Transfer-Encoding: chunked\r\n\r\nb\r\n0123456789a\r\n0\r\n\r\n"), "413")
		ft.Want(t, "a CSV file", s.raw(admin, "POST /units/import", fmt.Sprintf("Content-Length: %d\r\n\r\n", sheet.MaxBytes+1)), "413")
	})
}

// raw sends the last headers and a body as they are, and then nothing. It returns the status once the server has hung up.
func (s *site) raw(token, call, rest string) string {
	conn := ft.Must(net.Dial("tcp", s.address))
	defer conn.Close()
	ft.Check(s.T, conn.SetDeadline(time.Now().Add(30*time.Second)))
	fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: a\r\nConnection: close\r\nAuthorization: Bearer %s\r\n%s",
		strings.Replace(call, " ", " /api/v1", 1), token, rest)
	got, err := io.ReadAll(conn)
	ft.Check(s.T, err)
	return string(got[len("HTTP/1.1 "):][:3])
}

func TestSilentClientIsDropped(t *testing.T) {
	onSite(t, func(c *server.Config) { c.Limits.Patience = 200 * time.Millisecond }, func(t *testing.T, s *site) {
		admin := s.user("admin", core.Admin, 0)
		upload := fmt.Sprintf("PUT /versions/%d/artifacts/a", ft.Must(s.AddVersion(s.Ctx, s.Provider, s.App.ID, "1")).ID)
		before := s.dump()
		const half = "Content-Length: 100\r\n\r\nname\nunit\n"
		for _, call := range []string{"POST /owners", "POST /units/import", upload} {
			ft.Want(t, call, s.raw(admin, call, half), "408")
		}
		ft.Want(t, "one that is refused", s.raw("", "POST /owners", half), "401")
		ft.Want(t, "the fleet", s.dump(), before)
	})
}

func TestCallThatTakesTooLongIsEnded(t *testing.T) {
	onSite(t, func(c *server.Config) { c.Limits.Work = time.Nanosecond }, func(_ *testing.T, s *site) {
		s.want(http.StatusServiceUnavailable, s.user("admin", core.Admin, 0), "GET /units", "")
	})
}

func TestCSVOverHTTP(t *testing.T) {
	onSite(t, nil, func(t *testing.T, s *site) {
		oem := s.user("oem", core.Manager, s.OEM.OwnerID)
		s.want(200, oem, "POST /units/import", "name\na\nb", "Content-Type", "text/csv")
		const legacy = "Unit;Name\r\nb;M\xfcller\r\n"
		if got := s.want(422, oem, "POST /claims/import", legacy).body; !strings.Contains(got, "row 2: is not UTF-8") {
			t.Fatal(got)
		}
		for _, query := range []string{"&dryRun", ""} {
			got := s.want(200, oem, "POST /claims/import?charset=windows-1252"+query, legacy).body
			ft.Want(t, "counts", got, `{"rows":1,"added":1,"changed":0,"unchanged":0}`+"\n")
		}
		got := s.want(200, oem, "GET /claims.csv?search=ller", "")
		ft.Want(t, "file", got.header.Get("Content-Type")+got.body,
			"text/csv; charset=utf-8\ufeffoem,unit,name,businessUser,lastSeen\r\nacme,b,Müller,,\r\n")
	})
}
