package core_test

import (
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
	"sm-agent/fleet/internal/server"
)

// wantMatch compares a filter with a regular expression: * is any text, and no other character is special.
func wantMatch(t *testing.T, f *core.Fleet, pattern, name string) bool {
	want := regexp.MustCompile("(?is)^" + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*") + "$").MatchString(name)
	ft.Want(t, pattern+" fits "+name, f.Matches(t, pattern, name), want)
	return want
}

func TestOnlyTheStarIsSpecialInAFilter(t *testing.T) {
	ft.OnBoth(t, func(t *testing.T, database string) {
		w, random := ft.NewWorld(t, database), rand.New(rand.NewPCG(1, 2))
		word := func() (text string) {
			for range random.IntN(4) {
				text += string(`aA**%_\'?`[random.IntN(9)])
			}
			return text
		}
		fits := 0
		for range 500 {
			if wantMatch(t, w.Fleet, word(), word()) {
				fits++
			}
		}
		ft.Want(t, "both outcomes are common", fits > 25 && fits < 475, true)
	})
}

func FuzzFilter(f *testing.F) {
	f.Add(`truck_*\`, `Truck_1\`)
	f.Add("100%", "1000")
	c := server.Defaults()
	c.DataDir = f.TempDir()
	fleet := ft.Must(server.OpenFleet(f.Context(), c))
	f.Cleanup(fleet.DB.Close)
	short := regexp.MustCompile(`^[ -~]{0,32}$`) // beyond ASCII, letter case is up to the database
	f.Fuzz(func(t *testing.T, pattern, name string) {
		if short.MatchString(pattern) && short.MatchString(name) {
			wantMatch(t, fleet, pattern, name)
		}
	})
}
