package proto

import (
	"bytes"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
)

func wantError(t *testing.T, what string, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("%.80q: got %v, want %q", what, err, want)
	}
}

func repeated(element string, n int) string { return strings.Repeat(element+",", n-1) + element }

func TestParseRequest(t *testing.T) {
	for in, want := range map[string]Operation{
		`{"ID":7.0,"prune":true,"new":{},"updateList":[{"modules":[
			{"name":" a ","Version":" 1 ","action":" INSTALL","url":" http://localhost/a ","auth":{"bearer":"t"}},
			{"name":"b","version":null,"action":"uninstall","url":"not fetched"},
			{"name":"c","action":"delete"},]}]}`: {Kind: KindUpdate, ID: "7.0", Groups: []Group{{Modules: []Module{
			{Name: "a", Version: "1", Action: Install, File: &File{URL: "http://localhost/a", Bearer: "t"}},
			{Name: "b", Action: Remove},
			{Name: "c", Action: Remove},
		}}}},
		`{"id":"7","softwareList":[],"prune":true,"dryRun":true}`: {Kind: KindSync, ID: `"7"`, Prune: true, DryRun: true},
		`{"id":null,"softwareList":[],"updateList":[]}`:           {Kind: KindUpdate},
	} {
		if got, err := ParseRequest("", []byte(in)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", in, got, err)
		}
	}
}

func TestRequestLimitsAndFaults(t *testing.T) {
	group := func(n int) string { return `{"modules":[` + repeated(`{"name":"a","action":"remove"}`, n) + `]}` }
	nested := func(n int) string { return `"updateList":[],"x":` + strings.Repeat("[", n) + strings.Repeat("]", n) }
	padded := func(size int) string {
		return `"updateList":[]` + strings.Repeat(" ", size-len(`{"updateList":[],"id":7}`))
	}
	groups := func(all string) string { return `"updateList":[` + all + `]` }
	for members, want := range map[string]string{
		padded(MaxRequestBytes):                          "",
		padded(MaxRequestBytes + 1):                      "larger than the limit of 1 MiB",
		nested(MaxNesting - 1):                           "",
		nested(MaxNesting):                               "deeper than the limit of 32",
		groups(group(MaxModules-1) + "," + group(1)):     "",
		groups(group(MaxModules) + "," + group(1)):       "updateList: has more than the limit of 10000 modules",
		groups(repeated(`{"modules":[]}`, MaxModules)):   "",
		groups(repeated(`{"modules":[]}`, MaxModules+1)): "updateList: has more than the limit of 10000 groups",

		`"updateList":null`:                   "updateList: is missing",
		`"updateList":'a'`:                    "not valid JSON",
		`"updateList":[],"dryRun":true`:       "only a sync can be a dry run",
		groups(`{}`):                          "updateList[0].modules: is missing",
		groups(`{"modules":[{"version":1}]}`): "updateList[0].modules[0].version: must be a string",
	} {
		// The id comes last, where it is hardest to save from a refused request.
		op, err := ParseRequest(KindUpdate, []byte("{"+members+`,"id":7}`))
		if wantError(t, members, err, want); op.ID != "7" || op.Kind != KindUpdate {
			t.Errorf("%.80q: the kind is %q and the id %q", members, op.Kind, op.ID)
		}
	}
	_, err := ParseRequest(KindList, []byte(`{"id":[]}`))
	wantError(t, "an array as id", err, "id: must be a number or a string")
}

func TestID(t *testing.T) {
	for id, want := range map[ID]string{"": "", "7.0": "7.0", `"\u0037"`: "7", TextID("a\"\n"): "a\"\n"} {
		if got := id.Text(); got != want {
			t.Errorf("the text of %s is %q, want %q", id, got, want)
		}
	}
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func randomWord(r *rand.Rand) string {
	return pick(r, "a", "é", "@") + pick(r, "", `"`, `\`, "/b", " - ", "😀", "},") + pick(r, "1", "z")
}

func randomGroups(r *rand.Rand) (groups []Group) {
	for range r.IntN(3) {
		g := Group{Type: pick(r, "", "apt", "é")}
		for range r.IntN(4) {
			m := Module{Name: randomWord(r), Version: pick(r, "", randomWord(r)), Action: pick(r, Install, Remove), Reason: pick(r, "", "a\nb")}
			if m.Action == Install {
				m.File = pick(r, nil, &File{URL: "https://localhost/a?b&c", Bearer: pick(r, "", randomWord(r))})
			}
			g.Modules = append(g.Modules, m)
		}
		groups = append(groups, g)
	}
	return groups
}

// damage returns a copy of data with one byte changed.
func damage(r *rand.Rand, data []byte) []byte {
	data = bytes.Clone(data)
	data[r.IntN(len(data))] = pick(r, []byte("{}[]\",:\\ 0-\t\n\xff")...)
	return data
}

// checkRequest holds for any input: the id can be sent back, and what is
// accepted can be stored and read again.
func checkRequest(t *testing.T, data []byte) {
	op, err := ParseRequest("", bytes.Clone(data))
	if op.ID != "" && !json.Valid([]byte(op.ID)) {
		t.Fatalf("%q gives the id %q", data, op.ID)
	}
	if err != nil {
		return
	}
	stored := MarshalRequest(&op)
	valid := json.Valid(stored)
	again, err := UnmarshalRequest("", stored)
	if err = errors.Join(err, again.Validate()); err != nil || !valid || !reflect.DeepEqual(op, again) {
		t.Fatalf("%q is stored as %s, and read as %+v, %v", data, stored, again, err)
	}
}

func TestRandomRequests(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		op := Operation{Kind: KindUpdate, ID: pick(r, "", "1e3", TextID(randomWord(r))), Groups: randomGroups(r)}
		data := MarshalRequest(&op)
		checkRequest(t, damage(r, data))
		if got, err := ParseRequest("", data); err != nil || !reflect.DeepEqual(got, op) {
			t.Fatalf("%s is read as %+v, %v", data, got, err)
		}
	}
}

func FuzzRequest(f *testing.F) {
	f.Add([]byte(`{"id":1,"updateList":[{"type":"a","modules":[{"name":"b","action":"install","url":"file:///c"}]}]}`))
	f.Add([]byte(`{"id":"a","softwareList":[{"modules":[{"name":"b","version":"1"},]}],"prune":true,"dryRun":true}`))
	f.Add([]byte(`{"id":[1], oops`))
	f.Fuzz(checkRequest)
}

func TestRestartCannotBeADryRun(t *testing.T) {
	if _, err := ParseRequest(KindRestart, []byte(`{"id":1,"dryRun":true}`)); err == nil || !strings.Contains(err.Error(), "dryRun") {
		t.Errorf("got %v", err)
	}
}
