package jsonx

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"sm-agent/internal/text"
)

func nested(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }

func TestParseAccepts(t *testing.T) {
	for in, want := range map[string]string{
		" \r\n\t-0.5E+3 ":      "-0.5E+3",
		text.BOM + "{}":        "{}",
		"\xff\xfe[\x00]\x00":   "[]",
		"\x00[\x00]":           "[]",
		`{"a":[1,],"b":",]",}`: `{"a":[1 ],"b":",]" }`,
		nested(MaxDepth):       nested(MaxDepth),
	} {
		if got, err := Parse([]byte(in)); err != nil || string(got) != want {
			t.Errorf("Parse(%q) = %q, %v; want %q", in, got, err, want)
		}
	}
}

func TestParseNamesTheFault(t *testing.T) {
	for in, want := range map[string]string{
		"":                   "line 1: expected a value, found the end",
		"{\n\n'a':1}":        `line 3: expected a key in double quotes, found "'a':1}"`,
		`{"a" 1}`:            "expected a colon",
		`{"a":1]`:            "expected a comma or }",
		`[1 2]`:              "expected a comma or ]",
		`[,]`:                "expected a value",
		`[1,,]`:              "expected a value",
		`{} {}`:              "expected the end",
		`01`:                 "expected the end",
		`1.`:                 "expected a digit",
		`1e+`:                "expected a digit",
		`NaN`:                "expected a value",
		`"\x"`:               "expected an escape",
		`"\u12g4"`:           "expected a hexadecimal digit",
		"\"a\tb\"":           "expected a closing quote",
		"\"\xe9\"":           "byte 0xe9 is not UTF-8",
		nested(MaxDepth + 1): "deeper than the limit of 32",
		nested(1 << 19):      "deeper than the limit of 32",
	} {
		if _, err := Parse([]byte(in)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%.40q) = %v, want %q", in, err, want)
		}
	}
}

func pick(r *rand.Rand, from ...string) string { return from[r.IntN(len(from))] }

func randomString(r *rand.Rand) string {
	s := `"`
	for range r.IntN(4) {
		s += pick(r, "id", "ID", "s", " ", "é", "}", "]", "{", ",", ":", `\"`, `\\`, `\n`, `\/`, "ud800", `\u0069d`, `\ud83d`, `\uDE00`)
	}
	return s + `"`
}

// randomValue returns strict JSON, with the strings that a careless walk misreads.
func randomValue(r *rand.Rand, depth int) string {
	pad := func(s string) string { return pick(r, "", "", " ", "\r\n\t") + s + pick(r, "", "", " \n") }
	var parts []string
	switch kind := r.IntN(4); {
	case depth == 0 || kind == 0:
		return pad(pick(r, "true", "false", "null", "0", "-12", "1.50", "2E-7", randomString(r), randomString(r)))
	case kind == 1:
		for range r.IntN(4) {
			parts = append(parts, randomValue(r, depth-1))
		}
		return pad("[" + pad(strings.Join(parts, ",")) + "]")
	}
	for range r.IntN(5) {
		parts = append(parts, pad(randomString(r))+":"+randomValue(r, depth-1))
	}
	return pad("{" + pad(strings.Join(parts, ",")) + "}")
}

// eachDocument gives check valid documents, and each again with one byte changed.
func eachDocument(t *testing.T, check func(*testing.T, []byte)) {
	const syntax = "{}[]\",:\\ 0-.eu\x00\xff"
	r := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		doc := []byte(randomValue(r, 3))
		check(t, doc)
		doc[r.IntN(len(doc))] = syntax[r.IntN(len(syntax))]
		check(t, doc)
	}
}

// tree walks v into the form that oracle gives.
func tree(v Value) any {
	switch {
	case v.IsObject():
		members := map[string]any{}
		for key, value := range v.Members() {
			members[key.Text()] = tree(value)
		}
		return members
	case v.IsArray():
		elements := []any{}
		for _, element := range v.Elements() {
			elements = append(elements, tree(element))
		}
		return elements
	case v.IsString():
		return v.Text()
	case v.IsNumber():
		return json.Number(v)
	case v.IsNull():
		return nil
	}
	return string(v) == "true"
}

func oracle(t *testing.T, data []byte) (decoded any) {
	t.Helper()
	d := json.NewDecoder(bytes.NewReader(data))
	d.UseNumber()
	if err := d.Decode(&decoded); err != nil || !json.Valid(data) {
		t.Fatalf("%q is not JSON: %v", data, err)
	}
	return decoded
}

func checkParse(t *testing.T, data []byte) {
	plain, notText := text.Decode(data)
	v, err := Parse(bytes.Clone(data))
	if err != nil {
		if notText == nil && json.Valid(plain) && !strings.Contains(err.Error(), "nesting") {
			t.Fatalf("%q is refused: %v", data, err)
		}
		return
	}
	if got, want := tree(v), oracle(t, v); !reflect.DeepEqual(got, want) {
		t.Fatalf("%q is walked as %#v, want %#v", data, got, want)
	}
	plain = bytes.TrimSpace(plain)
	for i := range plain {
		if v[i] != plain[i] && (plain[i] != ',' || v[i] != ' ' || json.Valid(plain)) {
			t.Fatalf("%q became %q: only trailing commas may change", data, v)
		}
	}
}

func TestParseAgreesWithEncodingJSON(t *testing.T) { eachDocument(t, checkParse) }

func FuzzParse(f *testing.F) {
	for _, seed := range []string{`{"a":[1,-2.5e3,null,],"b":{"":true}}`, `"\ud83d\ude00\\\""`, "\xff\xfe1\x00", nested(MaxDepth)} {
		f.Add([]byte(seed))
	}
	f.Fuzz(checkParse)
}
