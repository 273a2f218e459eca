package plugins

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"sm-agent/proto"
)

func script(t *testing.T, dir, name, body string) *executable {
	t.Helper()
	e := &executable{name: name, path: filepath.Join(dir, name)}
	if err := os.WriteFile(e.path, []byte("#!/bin/sh\n"+body+"\n"), 0o755); err != nil {
		t.Fatal(err)
	}
	return e
}

// parsed gives "name|version", or the error.
func parsed(line string) string {
	name, version, err := parseListLine([]byte(line))
	if err != nil {
		return err.Error()
	}
	return string(name) + "|" + string(version)
}

func TestParseListLine(t *testing.T) {
	for line, want := range map[string]string{
		"":                      "|",
		"a 1":                   "a 1|",
		"\ufeff a \t 1 \textra": "a|1",
		"\"a\tb\"\t\"\"\"1\"":   "a\tb|\"1",
		"\"a\t1":                "\"a|1",
		"\"a\" b\t1":            "\"a\" b|1",
		"\xff\xfea\x00":         "it is UTF-16, and must be UTF-8",
		"\xfe\xff\x00a":         "it is UTF-16, and must be UTF-8",

		` {"Name":"a","version":1.10,}`: "a|1.10",
		`{"name":"a","version":null}`:   "a|",
		"{\"name\":\"caf\xe9\"}":        "caf\ufffd|",
		`{"version":"1"}`:               "name: is missing",
		`{"name":"a","version":[]}`:     "version: must be a string",
		`{"name":"a"`:                   "not valid JSON: line 1: expected a comma or }, found the end",
	} {
		if got := parsed(line); got != want {
			t.Errorf("%q: got %q, want %q", line, got, want)
		}
	}
}

// checkListLine writes a module in each form that can carry it, and reads it back.
func checkListLine(t *testing.T, name, version string) {
	if n, v, err := parseListLine([]byte(name)); err == nil && startsQuote(name) && len(n)+len(v) > len(name) {
		t.Fatalf("%q grew into %q and %q", name, n, v)
	}
	name, version = strings.ToValidUTF8(name, "?"), strings.ToValidUTF8(version, "?")
	quote := func(s string) string { return `"` + strings.ReplaceAll(s, `"`, `""`) + `"` }
	object, _ := json.Marshal(map[string]string{"name": name, "version": version})
	lines := []string{string(object), quote(name) + "\t" + quote(version)}
	if !strings.ContainsAny(name+version, "\t\"{\ufeff") && name == strings.TrimSpace(name) && version == strings.TrimSpace(version) {
		lines = append(lines, name+"\t"+version)
	}
	for _, line := range lines {
		if n, v, err := parseListLine([]byte(line)); err != nil || string(n) != name || string(v) != version {
			t.Fatalf("%q is read as %q, %q, %v", line, n, v, err)
		}
	}
}

func TestRandomListLines(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	field := func() (s string) {
		for range r.IntN(5) {
			s += []string{"a", "1.0", "é", " ", "\t", `"`, `\`, "{", "\xff"}[r.IntN(9)]
		}
		return s
	}
	for range 3000 {
		checkListLine(t, field(), field())
	}
}

func FuzzListLine(f *testing.F) {
	f.Add("a", "1.0")
	f.Add("\"a\"\"\"\t\"", `"`)
	f.Add(`{"name":"a","version":1}`, "")
	f.Fuzz(checkListLine)
}

func TestListNamesTheBadLine(t *testing.T) {
	var got []string
	err := script(t, t.TempDir(), "p", `printf 'a\t1\r\n\n{}\nb\n'`).List(t.Context(), Call{Log: io.Discard}, func(name, version []byte) error {
		got = append(got, string(name), string(version))
		return nil
	})
	if fmt.Sprint(err) != "line 3 of its output: name: is missing" || !slices.Equal(got, []string{"a", "1"}) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestWhatAnExecutableIsGiven(t *testing.T) {
	ctx, call := t.Context(), Call{Log: io.Discard}
	e := script(t, t.TempDir(), "p", `{ printf '<%s>' "$@"; echo; cat; } >>"$0.calls"`)
	install, remove := Change{Action: proto.Install, Name: "a b", Version: "1", File: "/f"}, Change{Action: proto.Remove, Name: "c"}
	err := errors.Join(e.Prepare(ctx, call), e.Apply(ctx, call, install), e.Apply(ctx, call, remove),
		e.ApplyAll(ctx, call, []Change{install, remove}), e.Finalize(ctx, call))
	got, _ := os.ReadFile(e.path + ".calls")
	const want = "<prepare>\n<install><a b><--module-version><1><--file></f>\n<remove><c>\n" +
		"<update-list>\ninstall\ta b\t1\t/f\nremove\tc\t\t\n<finalize>\n"
	if err != nil || string(got) != want {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestWhenABatchIsDeclined(t *testing.T) {
	for _, c := range []struct {
		body   string
		change Change
		want   error
	}{
		{body: "exit 1", change: Change{Name: "a"}, want: ErrNoBatch},
		{body: "echo broke; exit 2", change: Change{Name: "a"}, want: errors.New("broke")},
		{change: Change{Name: `"a`}, want: ErrNoBatch},
		{change: Change{Name: "a", Version: `"1`}, want: ErrNoBatch},
		{change: Change{Name: `a"`}},
	} {
		err := script(t, t.TempDir(), "p", c.body).ApplyAll(t.Context(), Call{Log: io.Discard}, []Change{c.change})
		if fmt.Sprint(err) != fmt.Sprint(c.want) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}
