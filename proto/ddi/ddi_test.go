package ddi

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"sm-agent/proto"
)

var sum = strings.Repeat("ab", 32)

func deploymentOf(chunks ...string) []byte {
	return []byte(`{"id":"7","deployment":{"download":"forced","update":"attempt","chunks":[` + strings.Join(chunks, ",") + `]}}`)
}

func artifactOf(name string) string {
	return fmt.Sprintf(`{"filename":%q,"size":3,"hashes":{"sha256":%q},"_links":{"download-http":{"href":"http://h/%[1]s"}}}`, name, sum)
}

func mustParse(t *testing.T, data []byte) *Deployment {
	t.Helper()
	d, err := ParseDeployment(data)
	if err != nil {
		t.Fatalf("%v in %s", err, data)
	}
	return d
}

func TestBase(t *testing.T) {
	for data, want := range map[string]Base{
		`{"config":{"polling":{"sleep":"01:02:03"}}}`:                             {Sleep: time.Hour + 123*time.Second},
		`{"config":{"polling":{"sleep":"PT36H12M0.5S"}}}`:                         {Sleep: 24 * time.Hour},
		`{"config":{"polling":{"sleep":"PT-1H"}}}`:                                {},
		`{"config":{"polling":{"sleep":"9999:00:00"}}}`:                           {Sleep: 24 * time.Hour},
		`{"config":{"polling":{"sleep":"soon"}},"_links":{"configData":{}}}`:      {WantsAttributes: true},
		`{"_links":{"deploymentBase":{"href":"http://h/deploymentBase/7?c=/1"}}}`: {Deployment: 7},
		`{"_links":{"cancelAction":{"href":"/8"},"installedBase":{"href":"/1"}}}`: {Cancel: 8},
		`{"_links":{"inventory":{"href":"a"},"runFailure":{"href":"b"}}}`:         {Inventory: "a", RunFailure: "b"},
	} {
		if got, err := ParseBase([]byte(data)); got != want || err != nil {
			t.Errorf("%s gives %+v, %v", data, got, err)
		}
	}
	for _, data := range []string{
		"", "<html>", "[]", `{"ok":true}`, `{"_links":{"cancelAction":{"href":"/0"}}}`, `{"_links":{"deploymentBase":{}}}`,
	} {
		if _, err := ParseBase([]byte(data)); err == nil {
			t.Errorf("%s is taken for a poll's answer", data)
		}
	}
}

func TestDeployment(t *testing.T) {
	d := mustParse(t, deploymentOf(
		`{"part":"apt","name":"a","version":"1","artifacts":[`+artifactOf("a.minisig")+`,`+artifactOf("a")+`]}`,
		`{"part":"apt","name":"b","version":"2","artifacts":[`+artifactOf("b")+`],"metadata":[{"key":"Action","value":" Remove"}]}`,
		`{"part":"x","name":"c","metadata":[{"key":"critical","value":"true"},{"key":"timetable","value":"Sat 01:00-02:00"},
			{"key":"timezone","value":"local"},{"key":"colour","value":"red"}]}`))
	timetable, _ := proto.ParseTimetable("Sat 01:00-02:00")
	file := &proto.File{URL: "http://h/a", SHA256: sum, Size: 3, Signature: "http://h/a.minisig"}
	schedule := proto.Schedule{Timetable: timetable, Zone: "local"}
	a := proto.Module{Name: "a", Version: "1", Action: proto.Install, File: file}
	want := proto.Operation{Kind: proto.KindUpdate, Critical: true, Schedule: schedule, Groups: []proto.Group{
		{Type: "apt", Modules: []proto.Module{a, {Name: "b", Version: "2", Action: proto.Remove}}},
		{Type: "x", Modules: []proto.Module{{Name: "c", Action: proto.Install}}},
	}}
	if d.Invalid != nil || d.SkipDownload || d.SkipUpdate || d.Windowed || !reflect.DeepEqual(d.Operation, want) {
		t.Errorf("got %+v", d)
	}
	d = mustParse(t, []byte(`{"deployment":{"download":"skip","maintenanceWindow":"unavailable","chunks":[]}}`))
	if !d.SkipDownload || !d.SkipUpdate || !d.Windowed {
		t.Errorf("got %+v", d)
	}
}

func TestInvalidDeployment(t *testing.T) {
	for fields, want := range map[string]string{
		`"version":1`: "chunks[0].version: must be a string",
		`"artifacts":[` + artifactOf("a") + `,` + artifactOf("b") + `]`:                        "one file at most",
		`"artifacts":[{"hashes":{"sha1":"00"},"_links":{"download":{"href":"http://h/a"}}}]`:   "sha256: is missing",
		`"artifacts":[{"filename":"a"}]`:                                                       "download: is missing",
		`"metadata":[{"key":"signature","value":"x"}]`:                                         "no file",
		`"metadata":[{"key":"action","value":"purge"}]`:                                        "install or remove",
		`"metadata":[{"key":"timezone","value":"UTC"},{"key":"timezone","value":"local"}]`:     "earlier chunk",
		`"metadata":[{"key":"timetable","value":"always"},{"key":"timetable","value":"noon"}]`: "timetable",
	} {
		if d := mustParse(t, deploymentOf(`{"part":"x","name":"a",`+fields+`}`)); d.Invalid == nil || !strings.Contains(d.Invalid.Error(), want) {
			t.Errorf("%s gives %v, want %q", fields, d.Invalid, want)
		}
	}
}

func TestContentIsTheSoftwareAlone(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		chunks := make([]string, 1+random.IntN(5))
		for i := range chunks {
			chunks[i] = fmt.Sprintf(`{"part":"t%d","name":"m%d","version":"v%d","artifacts":[%s]}`,
				random.IntN(2), i, random.IntN(9), artifactOf("f"))
		}
		content := mustParse(t, deploymentOf(chunks...)).Content
		random.Shuffle(len(chunks), func(i, j int) { chunks[i], chunks[j] = chunks[j], chunks[i] })
		for old, same := range map[string]bool{
			"//h": true, "attempt": true, `part":"`: false, `"name":"`: false, `version":"`: false, `256":"`: false,
		} {
			changed := bytes.Replace(deploymentOf(chunks...), []byte(old), []byte(old+"0"), 1)
			if (mustParse(t, changed).Content == content) != same {
				t.Fatalf("after a change of %s, the content is the same: %v\n%s", old, !same, changed)
			}
		}
	}
}

func TestFeedbackIsBoundedJSON(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 200 {
		noise := make([]byte, random.IntN(3000))
		for i := range noise {
			noise[i] = byte(random.Uint32())
		}
		result := proto.Result{Status: []proto.Status{proto.Successful, proto.Failed}[random.IntN(2)], Reason: string(noise)}
		result.Failures = []proto.Group{{Modules: make([]proto.Module, random.IntN(100))}}
		var got struct {
			Status struct {
				Execution string
				Result    struct{ Finished string }
				Details   []string
			}
		}
		data := Closing(&result).Marshal()
		err, status := json.Unmarshal(data, &got), &got.Status
		finished := map[proto.Status]string{proto.Successful: "success", proto.Failed: "failure"}[result.Status]
		if err != nil || !utf8.Valid(data) || status.Execution != "closed" || status.Result.Finished != finished ||
			len(status.Details) > maxDetails || len(data) > 8<<10 {
			t.Fatalf("%v in %s", err, data)
		}
	}
}

func TestInventoryLimit(t *testing.T) {
	for modules, fits := range map[int]bool{0: true, 4000: true, 4200: false} {
		var list proto.ListBuilder
		list.Begin("apt")
		for range modules {
			if err := list.Add(bytes.Repeat([]byte("n"), 1000), []byte("1")); err != nil {
				t.Fatal(err)
			}
		}
		if body, err := MarshalInventory(list.List()); json.Valid(body) != fits || (err == nil) != fits {
			t.Errorf("%d modules give %d bytes, and %v", modules, len(body), err)
		}
	}
}

// checkAnswer holds for any bytes: what is taken as valid can be stored and read back.
func checkAnswer(t *testing.T, data []byte) {
	base, err := ParseBase(bytes.Clone(data))
	if err == nil && (base.Sleep < 0 || base.Sleep > 24*time.Hour || base.Deployment < 0 || base.Cancel < 0) {
		t.Fatalf("%q gives %+v", data, base)
	}
	d, err := ParseDeployment(bytes.Clone(data))
	if err != nil || d.Invalid != nil {
		return
	}
	stored := proto.MarshalRequest(&d.Operation)
	back, err := proto.UnmarshalRequest(proto.KindUpdate, bytes.Clone(stored))
	if err != nil || !bytes.Equal(proto.MarshalRequest(&back), stored) {
		t.Fatalf("%q is stored as %s, which reads back as %+v, %v", data, stored, back, err)
	}
}

func samples() [][]byte {
	return [][]byte{
		[]byte(`{"config":{"polling":{"sleep":"00:05:00"}},"_links":{"deploymentBase":{"href":"http://h/deploymentBase/7?c=1"}}}`),
		deploymentOf(`{"part":"x","name":"a","version":"1","artifacts":[` + artifactOf("a") + `],
			"metadata":[{"key":"timetable","value":"Mon 1:00-2:00"}]}`),
	}
}

func TestDamagedAnswers(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	for i := range 20_000 {
		data := samples()[i%2]
		for range 1 + random.IntN(3) {
			data[random.IntN(len(data))] = data[random.IntN(len(data))]
		}
		checkAnswer(t, data)
	}
}

func FuzzAnswers(f *testing.F) {
	for _, data := range samples() {
		f.Add(data)
	}
	f.Fuzz(checkAnswer)
}
