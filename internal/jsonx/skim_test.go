package jsonx

import (
	"bytes"
	"reflect"
	"slices"
	"strings"
	"testing"
)

func skim(data []byte, piece int) Value {
	s := NewSkimmer("id", "status")
	for p := range slices.Chunk(data, piece) {
		_, _ = s.Write(p)
	}
	return s.Object()
}

func TestSkimmer(t *testing.T) {
	longest := `"id":"` + strings.Repeat("x", maxSkimmed-len(`"id":""`)) + `"`
	padding := strings.Repeat(" \n", maxSkimmed)
	for in, want := range map[string]string{
		`{"status":"a","x":{"id":1},"ID":7.0}`: `{"id":7.0,"status":"a"}`,
		`junk {"id":"a","x":[[[`:               `{"id":"a"}`,
		`{"id":1 "x":2}`:                       `{"id":1}`,
		`{"id":1"x":2}`:                        `{"id":1}`,
		"{\"x\":\"\xff\",\"id\":1}":            `{"id":1}`,
		`{" id ":1}`:                           `{"id":1}`,
		`{"\u0069d":1}`:                        `{"id":1}`,
		`{"id":1,"ids":2}`:                     `{"id":1}`,
		`{"id":007}`:                           `{}`,
		`{"id":12-ab}`:                         `{}`,
		`{"id":"cut`:                           `{}`,
		`[{"id":1}]`:                           `{}`,
		`{}{"id":1}`:                           `{}`,

		"{" + padding + `"id":` + padding + "1}": `{"id":1}`,
		"{" + longest + "}":                      "{" + longest + "}",
		`{"id":"x` + longest[6:] + "}":           `{}`,
	} {
		if got := skim([]byte(in), 7); string(got) != want {
			t.Errorf("skim(%.40q) = %.40s, want %.40s", in, got, want)
		}
	}
}

func checkSkim(t *testing.T, data []byte) {
	got := skim(data, len(data)+1)
	oracle(t, got)
	if bytewise := skim(data, 1); !bytes.Equal(got, bytewise) {
		t.Fatalf("%q gives %s whole, and %s byte by byte", data, got, bytewise)
	}
	doc, err := Parse(bytes.Clone(data))
	if err != nil || len(data) > maxSkimmed || bytes.IndexByte(data, 0) >= 0 { // UTF-16 is not skimmed
		return
	}
	a, b := got.Get("id"), doc.Get("id")
	if (a == nil) != (b == nil) || a != nil && !reflect.DeepEqual(oracle(t, a), oracle(t, b)) {
		t.Fatalf("%q: the skimmed id is %q, and the parsed one %q", data, a, b)
	}
}

func TestSkimmerAgreesWithParse(t *testing.T) { eachDocument(t, checkSkim) }

func FuzzSkim(f *testing.F) {
	for _, seed := range []string{`{"id":1,"status":"a"}`, `{"x":["\"}"],"Id":{"a":[1,]}}`, `{"id":"a" "b`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(checkSkim)
}
