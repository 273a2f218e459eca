package fsstate

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"sm-agent/internal/durable"
	"sm-agent/proto"
)

const someList = "\tapt\na\t1\n"

func listOf(text string) *proto.List { return proto.NewList(strings.NewReader(text), int64(len(text))) }

func encoded(t *testing.T, r *Record) string {
	t.Helper()
	var b strings.Builder
	must(t, r.encode(&b, nil))
	return b.String()
}

// decoded loads content by way of path, and gives a record that holds no file.
func decoded(t *testing.T, path, content string) (*Record, error) {
	t.Helper()
	must(t, os.WriteFile(path, []byte(content), 0o600))
	defer func() { must(t, os.Remove(path)) }() // rewriting a file in place can force a sync
	r, err := (&Store{disk: durable.OS}).load(path, 0)
	if err != nil {
		return nil, err
	}
	if r.Result.List != nil {
		text, err := io.ReadAll(r.Result.List.Text())
		must(t, err)
		r.Result.List = listOf(string(text))
	}
	r.Close()
	r.file, r.request = nil, nil
	return r, nil
}

func TestDamagedRecordIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "record")
	const start = formatLine + `{"front":"f","kind":"list"`
	for content, want := range map[string]string{
		"":                                "format that this version does not know",
		"sm-agent-state 2\n{}\n":          "format that this version does not know",
		start:                             "not valid JSON",
		formatLine + `{"kind":"list"}`:    "front: is missing",
		start + `,"id":"{"}`:              "id: not valid JSON",
		start + `,"listSize":-1}`:         "listSize: must be a whole number",
		start + ",\"contextSize\":3}\nab": "cut short",
	} {
		if _, err := decoded(t, path, content); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: got %v, want %q", content, err, want)
		}
	}
}

func TestRecordKeepsWhatCanBeRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "record")
	for rest, want := range map[string]Record{
		`"phase":"queued","request":{"updateList":[]},"new":[1]}`: {Phase: Queued, unknown: []byte(`{"new":[1]}`)},
		`"phase":"queued","request":{"updateList":1}}`:            {Phase: Running, Damaged: true},
		`"phase":"running","digest":"ab/../cd"}`:                  {Phase: Running, Damaged: true},
		`"phase":"done","result":[]}`: {
			Phase: Done, Damaged: true, Result: proto.Failure("The stored result is damaged: the document must be a JSON object")},
		`"phase":"done","result":{"status":"failed"},"contextSize":1,"listSize":99}` + "\nc" + someList: {
			Phase: Done, Damaged: true, Result: proto.Failure(""), Context: []byte("c")},
	} {
		want.Front, want.Operation = "f", proto.Operation{Kind: proto.KindUpdate, ID: "7"}
		got, err := decoded(t, path, formatLine+`{"front":"f","kind":"update","id":"7",`+rest)
		if err != nil || !reflect.DeepEqual(*got, want) {
			t.Errorf("%s: got %+v, %v", rest, got, err)
		}
	}
}

func TestHeaderLimit(t *testing.T) {
	r := &Record{Operation: proto.Operation{Kind: proto.KindList}}
	r.Front = strings.Repeat("f", maxHeader+len(formatLine)-len(encoded(t, r)))
	if got, err := decoded(t, filepath.Join(t.TempDir(), "record"), encoded(t, r)); err != nil || got.Front != r.Front {
		t.Errorf("at the limit: %v", err)
	}
	r.Front += "f"
	if err := r.encode(io.Discard, nil); !strings.Contains(fmt.Sprint(err), "limit of 4 MiB") {
		t.Errorf("past the limit: %v", err)
	}
}

// checkRecord holds for any file: what loads can be saved, and is then the same.
func checkRecord(t *testing.T, path, content string) {
	r, err := decoded(t, path, content)
	if err != nil {
		return
	}
	saved := encoded(t, r)
	if again, err := decoded(t, path, saved); err != nil || encoded(t, again) != saved {
		t.Fatalf("%q is saved as %q, and read as %+v, %v", content, saved, again, err)
	}
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func TestRandomRecords(t *testing.T) {
	path := filepath.Join(t.TempDir(), "record")
	r := rand.New(rand.NewPCG(1, 2))
	groups := []proto.Group{{Type: "apt", Modules: []proto.Module{{Name: `é"`, Action: proto.Install, Reason: "a\nb"}}}}
	for range 300 {
		want := &Record{
			Front: pick(r, "", "tedge"), Phase: pick(r, Queued, Running, Restarting, Done),
			Digest: pick(r, "", "09af"), Packet: pick[uint16](r, 0, 65535), Session: pick[int64](r, 0, 7),
			Context:   pick(r, nil, bytes.Repeat([]byte("\n\x00\xff"), 1+r.IntN(3000))),
			Operation: pick(r, proto.Operation{Kind: proto.KindRestart}, proto.Operation{Kind: proto.KindSync, Groups: groups, Prune: true}),
		}
		want.Operation.ID = pick[proto.ID](r, "", "7.0", `"7"`, "[1,\n{}]")
		if r.IntN(2) == 0 {
			want.Checkpoint, want.Done, want.BootID = []byte(`{"done":3,"bootId":"b\n","more":[]}`), 3, "b\n"
		}
		if r.IntN(4) == 0 {
			want.Operation = proto.Operation{Kind: "sensor/calibrate", Params: []byte(`{"offset":[1]}`), Critical: true}
		}
		if want.Phase == Done {
			want.Incomplete, want.Repeat = pick(r, false, true), pick(r, false, true)
			want.Result = proto.Result{Status: proto.Failed, Reason: "a\n", Failures: pick(r, nil, groups), List: pick(r, nil, listOf(""), listOf(someList))}
			want.Result.Untouched, want.Result.Data = pick(r, false, true), pick(r, nil, []byte(`{"a":1}`))
		}
		content := encoded(t, want)
		if got, err := decoded(t, path, content); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("%.300q is read as %+v, %v", content, got, err)
		}
		at := r.IntN(min(len(content), 300))
		checkRecord(t, path, content[:at]+pick(r, "", "0"+content[at+1:], content[at+1:]))
	}
}

func FuzzRecord(f *testing.F) {
	f.Add(`{"front":"f","kind":"update","phase":"queued","id":"1","request":{"updateList":[]},"digest":"ab"}` + "\n")
	f.Add(`{"front":"f","kind":"list","phase":"done","result":{"status":"successful"},"contextSize":1,"listSize":9}` + "\nc" + someList)
	path := filepath.Join(f.TempDir(), "record")
	f.Fuzz(func(t *testing.T, content string) { checkRecord(t, path, formatLine+content) })
}
