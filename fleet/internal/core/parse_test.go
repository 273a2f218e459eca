package core

import (
	"net/url"
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"

	"sm-agent/fleet/internal/damage"
)

func FuzzSlug(f *testing.F) {
	damage.Seed(f, " truck-1.a_b:c@d+e ", "../a?b#c%2f", "...", "é\t\x00")
	f.Fuzz(func(t *testing.T, name string) {
		if checkSlug("name", &name) != nil {
			return
		}
		base := url.URL{Path: "/acme/"}
		if got := base.JoinPath(name).EscapedPath(); got != "/acme/"+name || strings.Contains(name, "/") {
			t.Fatalf("%q is taken, and gives the path %s", name, got)
		}
	})
}

func FuzzTidy(f *testing.F) {
	damage.Seed(f, "a\x00b\xffc", "€uro €€", "plain")
	f.Fuzz(func(t *testing.T, text string) {
		const limit = 8
		fit := func(s string) bool { return len(s) <= limit && utf8.ValidString(s) && !strings.Contains(s, "\x00") }
		if got := tidy(text, limit); !fit(got) || fit(text) && got != text {
			t.Fatalf("%q gives %q", text, got)
		}
	})
}

// A sort is the only text of a caller that is not passed as an argument.
func FuzzSort(f *testing.F) {
	damage.Seed(f, "name", "-lastSeen", "--name; DROP TABLE units")
	known := regexp.MustCompile(`^(u\.(name|state|last_seen|created)( DESC)?, )?u\.id$`)
	f.Fuzz(func(t *testing.T, sort string) {
		order, err := units.order(sort)
		if err == nil && (!known.MatchString(order) || strings.Contains(order, "DESC") != strings.HasPrefix(sort, "-")) {
			t.Fatalf("%q gives %s", sort, order)
		}
	})
}

// Matches asks a database whether a name fits a pattern. It is for the tests that have both databases.
func (f *Fleet) Matches(t *testing.T, pattern, name string) bool {
	w := where{}.matching([]string{pattern}, "name")
	query := "SELECT count(*) FROM (SELECT CAST(? AS TEXT) AS name) t WHERE " + w.String()
	n, err := f.DB.Int(t.Context(), query, append([]any{name}, w.args...)...)
	if err != nil {
		t.Fatalf("%q and %q: %v", pattern, name, err)
	}
	return n == 1
}
