package ddi

import (
	"encoding/json"
	"math/rand/v2"
	"strings"
	"testing"
	"unicode"
)

func TestMoveLinks(t *testing.T) {
	const moved = "https://fleet/t/controller/v1/k%C3%BChler/softwaremodules/1/artifacts/"
	for link, want := range map[string]string{
		"http://inner:8080/T/controller/v1/kühler/softwaremodules/1/artifacts/a%2Fb?x=1": moved + "a%2Fb?x=1",
		"http://inner/c/T/controller/v1/K%C3%BChler/softwaremodules/1/artifacts/a+b%2Bc": moved + "a%20b%2Bc",
		"http://cdn/a+b%2Bc": "", "http://cdn/controller/v1/another/f": "", "http://cdn/?to=/controller/v1/kühler/f": "",
	} {
		artifact := strings.Replace(artifactOf("a b+c"), "http://h/a b+c", link, 1)
		d := mustParse(t, deploymentOf(`{"part":"x","name":"a","metadata":[{"key":"signature","value":"`+link+`"}],"artifacts":[`+artifact+`]}`))
		d.MoveLinks("https://fleet/t", "kühler")
		file := d.Operation.Groups[0].Modules[0].File
		if want == "" && (file.URL != link || file.Signature != link) || want != "" && (file.URL != want || !strings.HasPrefix(file.Signature, moved)) {
			t.Errorf("%s becomes %s, and as a signature %s", link, file.URL, file.Signature)
		}
	}
}

func TestCheckDeviceID(t *testing.T) {
	for id, want := range map[string]string{
		"a.b_c:d@e+f-1": "", "kühler-1": "sm-fleet only", strings.Repeat("a", 129): "sm-fleet only",
		"a b": "neither", "a/b": "neither", "..": "neither", "\xff": "neither", strings.Repeat("a", 257): "neither",
	} {
		if err := CheckDeviceID(id); (err == nil) != (want == "") || err != nil && !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", id, err, want)
		}
	}
}

func TestLongDetailsKeepBothEnds(t *testing.T) {
	for _, f := range (Feedback{Details: []string{"first " + strings.Repeat("ü x ", 2000) + "last"}}).Forms() {
		if all := strings.Join(f.Details, ""); all != "" && (!strings.HasPrefix(all, "first") || !strings.HasSuffix(all, "last")) {
			t.Errorf("got %q", all)
		}
	}
}

// checkText holds for any text: hawkBit takes it as an attribute, and in each form but the first.
func checkText(t *testing.T, s string) {
	refused := func(r rune) bool { return r < ' ' || r > unicode.MaxASCII || r == '<' }
	forms := Feedback{Execution: Closed, Failed: true, Details: []string{"cause <b>", s, s}}.Forms()
	for i, f := range forms[1:] {
		all := strings.Join(f.Details, "")
		if !f.Failed || len(f.Details) > maxDetails || strings.ContainsFunc(all, refused) || strings.HasPrefix(all, "cause") == (i == len(forms)-2) {
			t.Fatalf("%q has the form %+v", s, f)
		}
	}
	var attributes struct{ Data map[string]string }
	err := json.Unmarshal(MarshalAttributes(s, "arm64"), &attributes)
	if v := attributes.Data["sm-agent"]; err != nil || len(v) > 128 || strings.ContainsFunc(v, func(r rune) bool { return r > '}' || r == '`' }) {
		t.Fatalf("%q becomes the attribute %q: %v", s, v, err)
	}
}

func TestAnyTextHasAFormThatIsTaken(t *testing.T) {
	random, pieces := rand.New(rand.NewPCG(7, 8)), []string{"<a>", "ü", "🔥", "\xff", "\x00", "\n", " ", "~`", "word"}
	for range 200 {
		var s strings.Builder
		for range random.IntN(600) {
			s.WriteString(pieces[random.IntN(len(pieces))])
		}
		checkText(t, s.String())
	}
}

func FuzzText(f *testing.F) {
	f.Add("1.0~rc1 <html> ü")
	f.Fuzz(checkText)
}
