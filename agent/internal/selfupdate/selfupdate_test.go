package selfupdate

import (
	"cmp"
	"reflect"
	"strings"
	"testing"

	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
)

func TestVersionsAreOrdered(t *testing.T) {
	ascending := []string{"0.0.0-dev", "0.9", "1.0.0-alpha", "1.0.0-rc.2", "1.0.0~rc.10", "v1.0.0+build", "1.0.1", "1.2", "1.10", "99999999999999999999.0"}
	for i, a := range ascending {
		for j, b := range ascending {
			if got := compareVersions(a, b); got != cmp.Compare(i, j) {
				t.Errorf("%s against %s: %d", a, b, got)
			}
		}
	}
}

func TestBuildLevelIsFoundAcrossReads(t *testing.T) {
	for offset := 32<<10 - 20; offset < 32<<10+2; offset++ {
		if level, err := buildLevel(strings.NewReader(strings.Repeat("x", offset)+"\nbuild\tGOARM=7\n"), "GOARM"); level != 7 || err != nil {
			t.Errorf("at %d: got %d, %v", offset, level, err)
		}
	}
	if level, err := buildLevel(strings.NewReader("none"), "GOARM"); level != 0 || err != nil {
		t.Errorf("without one: got %d, %v", level, err)
	}
}

// The installed binary reads this note for as long as the device lives.
func TestStateKeepsItsFormat(t *testing.T) {
	a, b := strings.Repeat("a", 64), strings.Repeat("b", 64)
	note := `{"base":"1","current":{"version":"2","sha256":"` + a + `"},"trial":{"version":"3","sha256":"` + b + `","starts":1},` +
		`"links":["tedge"],"operation":7,"refusal":"no"}`
	want := state{base: "1", current: slot{"2", a, 0}, trial: slot{"3", b, 1}, links: []string{"tedge"}, operation: 7, rollbackReason: "no"}
	store, err := fsstate.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	if err := want.save(store); err != nil || string(store.Note(stateNote)) != note || !reflect.DeepEqual(parseState([]byte(note)), want) {
		t.Errorf("stored as %s, read as %+v: %v", store.Note(stateNote), parseState([]byte(note)), err)
	}
}

func FuzzState(f *testing.F) {
	sum := strings.Repeat("ab", 32)
	f.Add(`{"base":"1","current":{"version":"2","sha256":"` + sum + `","starts":1},"links":["tedge"],"operation":7,"later":[]}`)
	f.Add(`{"trial":{"sha256":"../../bin"}}`)
	store, err := fsstate.Open(f.TempDir())
	if err != nil {
		f.Fatal(err)
	}
	defer store.Close()
	f.Fuzz(func(t *testing.T, text string) {
		note, err := jsonx.Parse([]byte(text))
		if err != nil {
			return
		}
		s := parseState(note)
		if strings.ContainsAny(s.current.sha256+s.trial.sha256, "./") {
			t.Fatalf("a path from %q", text)
		}
		if s.save(store) == nil && !reflect.DeepEqual(parseState(store.Note(stateNote)), s) {
			t.Fatalf("%+v came back as %s", s, store.Note(stateNote))
		}
	})
}
