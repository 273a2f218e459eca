package api

import (
	"fmt"
	"net/http"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"unicode/utf8"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/damage"
)

// A client writes what it likes into the header, and each proxy adds the address that it has seen.
func FuzzForwardedFor(f *testing.F) {
	damage.Seed(f, "192.0.2.1, 10.0.0.3", "[2001:db8::1%eth0]:80,::ffff:10.0.0.3", "unknown,,198.51.100.1:4000")
	r := &routes{Config: Config{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}}
	const client = "203.0.113.7"
	f.Fuzz(func(t *testing.T, forged string) {
		from := func(peer string, headers ...string) netip.Addr {
			return r.addressOf(&http.Request{RemoteAddr: peer + ":1234", Header: http.Header{"X-Forwarded-For": headers}})
		}
		for way, got := range map[string]netip.Addr{
			"no proxy":    from(client, forged),
			"one proxy":   from("10.0.0.1", forged+", "+client),
			"two proxies": from("[::ffff:10.0.0.1]", forged, client+":80", "10.0.0.2"),
		} {
			if got.String() != client {
				t.Errorf("through %s, %q passes for %v", way, forged, got)
			}
		}
		if got := from("10.0.0.1", forged); !got.IsValid() || got.Is4In6() || got.Zone() != "" {
			t.Errorf("%q gives %v, which is not the one form of an address", forged, got)
		}
	})
}

func FuzzBearerToken(f *testing.F) {
	damage.Seed(f, "Bearer smf_abc", "bearer  a b ", "Basic YTpi")
	f.Fuzz(func(t *testing.T, header string) {
		want := "session"
		if n := len("bearer "); strings.HasPrefix(strings.ToLower(header+" "), "bearer ") {
			want = strings.TrimSpace((header + " ")[n:])
		}
		if got := TokenOf(&http.Request{Header: http.Header{"Authorization": {header}, "Cookie": {cookieName + "=session"}}}); got != want {
			t.Fatalf("%q gives %q, want %q", header, got, want)
		}
	})
}

// What is taken must be fit for both databases, and must come back in an answer as it was.
func FuzzBody(f *testing.F) {
	damage.Seed(f, "\ufeff"+`{"tag":"é\u0001","startAt":"2027-03-22T12:00:00+01:00","filter":{"units":["a*","\u0000"]}}`,
		`{"startAt":"9999-12-31T23:59:59-12:00"}`, `{"startAt":"1970-01-01T00:00:00Z","filter":{"units":["é"]}}`)
	type body struct {
		Tag     string
		StartAt core.Time
		Filter  *struct{ Units []string }
	}
	f.Fuzz(func(t *testing.T, text string) {
		var taken, back body
		if strictJSON.Unmarshal([]byte(text), &taken) != nil || checkInput(reflect.ValueOf(&taken), "") != nil {
			return
		}
		var answer strings.Builder
		if err := strictJSON.Marshal(&answer, taken); err != nil {
			t.Fatalf("%q cannot be shown: %v", text, err)
		} else if err := strictJSON.Unmarshal([]byte(answer.String()), &back); err != nil || !reflect.DeepEqual(back, taken) {
			t.Fatalf("%q comes back as %s, %v", text, &answer, err)
		} else if !utf8.ValidString(text) || strings.Contains(fmt.Sprint(taken.Tag, taken.Filter), "\x00") {
			t.Fatalf("%q was taken", text)
		}
	})
}
