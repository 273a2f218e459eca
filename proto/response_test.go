package proto

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"reflect"
	"strconv"
	"testing"
)

func encoded(t *testing.T, id ID, r *Result) []byte {
	t.Helper()
	var out bytes.Buffer
	if err := WriteResponse(&out, id, r); err != nil || !json.Valid(out.Bytes()) {
		t.Fatalf("wrote %s, %v", &out, err)
	}
	return out.Bytes()
}

func TestWriteResponse(t *testing.T) {
	for r, want := range map[*Result]string{
		{Status: Executing, Failures: []Group{}}:                `"executing"`,
		{Status: Successful, List: listOf(""), Plan: []Group{}}: `"successful","currentSoftwareList":[],"plan":[]`,
		{Status: Failed, Reason: "why", List: listOf("\ta\nx\t1\ny\t\n\tb\n\xff\t\n")}: `"failed","reason":"why","currentSoftwareList":[` +
			`{"type":"a","modules":[{"name":"x","version":"1"},{"name":"y"}]},{"type":"b","modules":[{"name":"` + "\ufffd" + `"}]}]`,
	} {
		if got, want := encoded(t, "7.0", r), `{"id":7.0,"status":`+want+"}"; string(got) != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
	wantError(t, "a list cut short", WriteResponse(io.Discard, "", &Result{List: listOf("\ta\nx")}), "read the software list")
}

func TestParseResponseFaults(t *testing.T) {
	for in, want := range map[string]string{
		`{"status":"FAILED"}`:                 "",
		`{`:                                   "not valid JSON",
		`{"status":"done"}`:                   "status: must be executing, successful or failed",
		`{"status":"failed","failures":[{}]}`: "failures[0].modules: is missing",
		`{"status":"failed","currentSoftwareList":[{"modules":[{"name":1}]}]}`: "currentSoftwareList[0].modules[0].name: must be a string",
	} {
		_, _, err := ParseResponse([]byte(in))
		wantError(t, in, err, want)
	}
}

func checkRoundTrip(t *testing.T, id ID, want Result) {
	data := encoded(t, id, &want)
	gotID, got, err := ParseResponse(data)
	gotModules, gotErr := modulesOf(got.List)
	wantModules, wantErr := modulesOf(want.List)
	sameList := (got.List == nil) == (want.List == nil) && reflect.DeepEqual(gotModules, wantModules)
	got.List, want.List = nil, nil
	if err = errors.Join(err, gotErr, wantErr); err != nil || gotID != id || !sameList || !reflect.DeepEqual(got, want) {
		t.Fatalf("%s is read as %s, %+v, %q, %v", data, gotID, got, gotModules, err)
	}
}

func checkResponse(t *testing.T, data []byte) {
	if id, r, err := ParseResponse(bytes.Clone(data)); err == nil {
		checkRoundTrip(t, id, r)
	}
}

func TestRandomResponses(t *testing.T) {
	r := rand.New(rand.NewPCG(5, 6))
	for range 500 {
		result := Result{
			Status:   pick(r, Executing, Successful, Failed),
			Reason:   pick(r, "", "a\x00\n", randomWord(r)),
			Failures: randomGroups(r),
			Plan:     pick(r, []Group{}, randomGroups(r)),
			List:     pick(r, nil, longList(t, r.IntN(4)), listOf("\ta\n"+randomWord(r)+"\t\n\tb\nc\t"+randomWord(r)+"\n")),
		}
		checkRoundTrip(t, pick(r, "", "-1", TextID(randomWord(r))), result)
		checkResponse(t, damage(r, encoded(t, "1", &result)))
	}
}

func FuzzResponse(f *testing.F) {
	f.Add([]byte(`{"id":1,"status":"successful","currentSoftwareList":[{"modules":[{"name":"a\t","version":"1"}]}],"plan":[]}`))
	f.Add([]byte(`{"status":"failed","reason":"a","failures":[{"type":"b","modules":[{"name":"c","action":"remove","reason":"d"}]}]}`))
	f.Fuzz(checkResponse)
}

func longList(t testing.TB, modules int) *List {
	var b ListBuilder
	b.Begin("apt")
	for i := range modules {
		if err := b.Add(fmt.Appendf(nil, "libexämple-%06d", i), []byte("1:2.36-9+deb12u4")); err != nil {
			t.Fatal(err)
		}
	}
	return b.List()
}

func TestEncodeListAllocatesNothingPerModule(t *testing.T) {
	// Under the race detector a pool drops writers at random, and a new one grows
	// its buffer. So the bound is a constant that leaves room for that.
	const most = 32
	for _, modules := range []int{1000, MaxListModules} {
		r := &Result{Status: Successful, List: longList(t, modules)}
		allocations := testing.AllocsPerRun(3, func() {
			if err := WriteResponse(io.Discard, "1", r); err != nil {
				t.Fatal(err)
			}
		})
		if allocations > most {
			t.Errorf("%d modules take %v allocations, want at most %d", modules, allocations, most)
		}
	}
}

func BenchmarkEncodeList(b *testing.B) {
	for _, modules := range []int{1000, 10_000, 100_000} {
		b.Run(strconv.Itoa(modules), func(b *testing.B) {
			r := &Result{Status: Successful, List: longList(b, modules)}
			b.ReportAllocs()
			for b.Loop() {
				if err := WriteResponse(io.Discard, "1", r); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
