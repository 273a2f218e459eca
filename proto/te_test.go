package proto

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"reflect"
	"testing"
	"unicode/utf8"

	"sm-agent/internal/jsonx"
)

func TestCommandStatus(t *testing.T) {
	for state, want := range map[string]Status{
		`{"status":"init"}`: Init, `{"Status":" INIT ",}`: Init, `{"status":"init","a":[`: Init, `{"status":"mine"}`: "mine",
		`{"a":{"status":"init"}}`: "", `{"status":1}`: "", `"init"`: "", `{`: "", ``: "",
	} {
		if got := CommandStatus([]byte(state)); got != want {
			t.Errorf("%s has the status %q, want %q", state, got, want)
		}
	}
}

// checkCommand holds for any input: the next state is valid, has the new status,
// and keeps the text of each other field.
func checkCommand(t *testing.T, data []byte) {
	_ = CommandStatus(bytes.Clone(data))
	_, fields, _ := ParseCommand(KindUpdate, bytes.Clone(data))
	var out bytes.Buffer
	err := WriteCommand(&out, KindUpdate, fields, Result{Status: Failed, Reason: "why", List: listOf("a\t1\n")}, "")
	var before, after map[string]json.RawMessage
	if err != nil || json.Unmarshal(out.Bytes(), &after) != nil || !utf8.Valid(out.Bytes()) || CommandStatus(out.Bytes()) != Failed {
		t.Fatalf("%q becomes %q, %v", data, out.Bytes(), err)
	}
	_ = json.Unmarshal(fields, &before) // what is not an object has no fields
	want := map[string]json.RawMessage{"status": []byte(`"failed"`), "reason": []byte(`"why"`)}
	for key, value := range before {
		if k := jsonx.Value(TextID(key)); !k.IsKey("status") && !k.IsKey("reason") {
			want[key] = value
		}
	}
	if !reflect.DeepEqual(after, want) {
		t.Fatalf("%q becomes %q", data, out.Bytes())
	}
}

func TestRandomCommands(t *testing.T) {
	r := rand.New(rand.NewPCG(5, 6))
	for range 500 {
		op := Operation{Kind: KindUpdate, Groups: randomGroups(r)}
		data := jsonx.Marshal(func(w *jsonx.Writer) {
			w.String("status", "init")
			w.String("x"+randomWord(r), randomWord(r))
			w.Raw("id", jsonx.Value(pick(r, "[]", "1e3")))
			op.write(w)
		})
		checkCommand(t, data)
		checkCommand(t, damage(r, data))
		if got, _, err := ParseCommand(KindUpdate, data); err != nil || !reflect.DeepEqual(got, op) {
			t.Fatalf("%s is read as %+v, %v", data, got, err)
		}
	}
}

func FuzzCommand(f *testing.F) {
	f.Add([]byte(`{"status":"init","":0,"reason":1,"updateList":[{"type":"a","modules":[{"name":"b","action":"install","c":[1,]}]}]}`))
	f.Add([]byte(`{"status":"init", oops`))
	f.Fuzz(checkCommand)
}
