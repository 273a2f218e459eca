package proto

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// checkDraft holds for any input. It lets each module fail for a reason that
// names it, and expects that reason on a module of that name in the details.
func checkDraft(t *testing.T, data []byte) {
	_, _, _ = ParseDraftListStatus(bytes.Clone(data))
	op, asked, err := ParseDraftUpdate(bytes.Clone(data))
	if err != nil {
		return
	}
	var types []string
	total := 0
	for _, g := range op.Groups {
		types = append(types, cmp.Or(g.Type, DefaultType))
		for i, m := range g.Modules {
			g.Modules[i].Reason, total = types[len(types)-1]+m.Name+m.Version, total+1
		}
		if !slices.IsSortedFunc(g.Modules, func(a, b Module) int { return cmp.Compare(b.Action, a.Action) }) {
			t.Fatalf("%q has a removal after an install: %+v", data, g)
		}
	}
	var out bytes.Buffer
	var status struct {
		Details []struct {
			Type string
			List []struct{ Name, Version, Status, Reason, URL string }
		}
	}
	err = WriteDraftStatus(&out, &Result{Status: Failed, Failures: op.Groups}, asked)
	if err := cmp.Or(err, op.Validate(), json.Unmarshal(out.Bytes(), &status)); err != nil {
		t.Fatalf("%q gives %q, %v", data, out.Bytes(), err)
	}
	for _, g := range status.Details {
		for _, m := range g.List {
			if total--; m.Reason != cmp.Or(g.Type, DefaultType)+m.Name+m.Version || m.Status != "FAILED" || m.URL != "" {
				t.Fatalf("%q gives %s", data, out.Bytes())
			}
		}
	}
	if slices.Sort(types); total != 0 || len(slices.Compact(types)) != len(op.Groups) {
		t.Fatalf("%q is read as %+v", data, op.Groups)
	}
}

func TestRandomDraftUpdates(t *testing.T) {
	r := rand.New(rand.NewPCG(7, 8))
	inDraft := strings.NewReplacer(`"updateList"`, `"software-update"`, `"modules"`, `"list"`, `"remove"`, `"uninstall"`)
	for range 500 {
		data := []byte(inDraft.Replace(string(MarshalRequest(&Operation{Kind: KindUpdate, Groups: append(randomGroups(r), randomGroups(r)...)}))))
		if _, _, err := ParseDraftUpdate(data); err != nil {
			t.Fatalf("%s: %v", data, err)
		}
		checkDraft(t, data)
		checkDraft(t, damage(r, data))
	}
}

func TestDraftOrder(t *testing.T) {
	op, _, err := ParseDraftUpdate([]byte(`{"software-update":[
		{"list":[{"name":"a","action":"install"},{"name":"b","action":"uninstall"}]},
		{"type":"x","list":[{"name":"c","action":"install"}]},
		{"type":"default","list":[{"name":"d","action":"install"},{"name":"e","action":"uninstall"}]}]}`))
	const want = "[{ [{b  remove <nil> } {e  remove <nil> } {a  install <nil> } {d  install <nil> }]} {x [{c  install <nil> }]}]"
	if got := fmt.Sprint(op.Groups); err != nil || got != want {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestParseDraftListStatus(t *testing.T) {
	id, r, err := ParseDraftListStatus([]byte(`{"id":"123","status":"Failed","reason":"List too long",}`))
	if id != 123 || r.Status != Failed || r.Reason != "List too long" || err != nil {
		t.Errorf("got %d, %+v, %v", id, r, err)
	}
	for data, want := range map[string]string{`{"status":"FAILED"}`: "id:", `{"id":1,"status":"EXECUTING"}`: "status:", `{`: "not valid JSON"} {
		_, _, err := ParseDraftListStatus([]byte(data))
		wantError(t, data, err, want)
	}
}

func FuzzDraft(f *testing.F) {
	f.Add([]byte(`{"software-update":[{"type":"a","list":[{"name":"b","action":"install"},{"name":"c","action":"uninstall"},]}]}`))
	f.Add([]byte(`{"id":1,"status":"FAILED","reason":"a"}`))
	f.Fuzz(checkDraft)
}
