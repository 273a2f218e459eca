package smartrest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"sm-agent/proto"
)

func parse(t *testing.T, message string) (records [][]string) {
	t.Helper()
	for fields, err := range Records(message) {
		if err != nil {
			t.Fatalf("%q: %v", message, err)
		}
		records = append(records, fields)
	}
	return records
}

func randomText(r *rand.Rand) (s string) {
	for range r.IntN(5) {
		s += []string{"a", ",", `"`, `\`, "\n", "\r", "\t", " ", "é", "::"}[r.IntN(10)]
	}
	return s
}

func TestRecordsComeBack(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 5000 {
		var records [][]string
		message := ""
		for range 1 + r.IntN(3) {
			fields := []string{"528"}
			for range r.IntN(5) {
				fields = append(fields, randomText(r))
			}
			records, message = append(records, fields), message+Line(fields...)+[]string{"\n", "\r\n"}[r.IntN(2)]
		}
		if got := parse(t, message); !reflect.DeepEqual(got, records) {
			t.Fatalf("%q:\n got %q\nwant %q", message, got, records)
		}
	}
}

func TestQuoting(t *testing.T) {
	for message, want := range map[string]string{
		`1,"say \"hi\", twice",b`: `[["1" "say \"hi\", twice" "b"]]`,
		`1,"say ""hi""",b`:        `[["1" "say \"hi\"" "b"]]`,
		`1,"C:\","",`:             `[["1" "C:\\" "" ""]]`,
		"1,\"a\\\"\n2\n\"":        `[["1" "a\"\n2\n"]]`,
		"1, \n\n2":                `[["1" " "] ["2"]]`,
	} {
		if got := fmt.Sprintf("%q", parse(t, message)); got != want {
			t.Errorf("%s: got %s, want %s", message, got, want)
		}
	}
	if got, want := Line("1", "a b", " a", "a\tb", ""), "1,a b,\" a\",\"a\tb\","; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	var errs []error
	for _, err := range Records("528,d,\"open\n510,d") {
		errs = append(errs, err)
	}
	if !slices.Equal(errs, []error{errQuoting, nil}) {
		t.Errorf("an open quote and a good record gave %v", errs)
	}
}

func TestCleanFieldsReadTheSameBothWays(t *testing.T) {
	r := rand.New(rand.NewPCG(5, 6))
	for range 5000 {
		if line := Line(clean(randomText(r), 6), clean(randomText(r), 6)); strings.Contains(line, `\"`) {
			t.Fatalf("%q has a backslash before a quote", line)
		}
	}
}

func TestStatusHasNoControlCharacters(t *testing.T) {
	failure := proto.Failure("a\x00b\x1b\u0085\tc\\\a\"\nd")
	if got, want := Status(proto.KindUpdate, &failure), "502,c8y_SoftwareUpdate,\"ab\tc/\"\"\nd\""; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestParseRequest(t *testing.T) {
	for line, want := range map[string]string{
		"528,d,jq,1.6::apt, ,install,x,1,,install,nano,::apt,http://h/f,delete": `[{"type":"apt","modules":[` +
			`{"name":"jq","version":"1.6","action":"install"},` +
			`{"name":"nano","action":"remove"}]},{"type":"default","modules":[{"name":"x","version":"1","action":"install"}]}]`,
		"528,d,a,b::c::apt,http://h,install": `[{"type":"apt","modules":[{"name":"a","version":"b::c","action":"install","url":"http://h"}]}]`,
		"528,d,a,1::,,install":               `[{"type":"default","modules":[{"name":"a","version":"1","action":"install"}]}]`,
		"529,d,a,1::b,apt,,install":          `[{"type":"apt","modules":[{"name":"a","version":"1::b","action":"install"}]}]`,
		"529,d,a,1::b, ,,install":            `[{"type":"b","modules":[{"name":"a","version":"1","action":"install"}]}]`,
	} {
		r := ParseRequest(parse(t, line)[0])
		if got := string(proto.MarshalRequest(&r.Operation)); r.Invalid != nil || r.Device != "d" || got != `{"updateList":`+want+"}" {
			t.Errorf("%s: got %s, %v", line, got, r.Invalid)
		}
	}
	if r := ParseRequest([]string{"528", "d", "a", "1"}); r.Invalid == nil {
		t.Error("half a module was accepted")
	}
	if r := ParseRequest([]string{"511", "d", "ls"}); r != nil {
		t.Errorf("a shell command was read as %+v", r)
	}
}

func listOf(t *testing.T, names ...string) *proto.List {
	var b proto.ListBuilder
	b.Begin("t")
	for _, name := range names {
		if err := b.Add([]byte(name), []byte("1")); err != nil {
			t.Fatal(err)
		}
	}
	return b.List()
}

func TestWholeListAtTheLimit(t *testing.T) {
	names := slices.Repeat([]string{strings.Repeat("a", 993)}, 16) // each takes 1,000 bytes
	for extra := range 2 {
		line, err := WholeList(listOf(t, append(names, strings.Repeat("b", MaxPayload-16_010+extra))...))
		tooLong, refused := errors.AsType[*TooLongError](err)
		if extra == 0 && (err != nil || len(line) != MaxPayload) || extra == 1 && (!refused || tooLong.Size != MaxPayload+1) {
			t.Errorf("the limit + %d: got %d bytes, %v", extra, len(line), err)
		}
	}
}

func TestSplitListIsWholeAndWithinTheLimit(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	for range 30 {
		var names, got []string
		for range 1 + r.IntN(3000) {
			names = append(names, "m"+strings.Repeat(`",`, r.IntN(1+1000*r.IntN(20)/19)))
		}
		template := "140"
		err := SplitList(listOf(t, names...), func(message string) error {
			fields := parse(t, message)[0]
			if len(message) > MaxPayload || fields[0] != template {
				t.Fatalf("a %s of %d bytes", fields[0], len(message))
			}
			for module := range slices.Chunk(fields[1:], 4) {
				got = append(got, module[0])
			}
			template = "141"
			return nil
		})
		if err != nil || !slices.Equal(got, names) {
			t.Fatalf("got %d of %d modules, %v", len(got), len(names), err)
		}
	}
}

func FuzzRecords(f *testing.F) {
	f.Add("528,d,\"a\"\"b\",1::apt, ,install\r\n529,d,\"a\\\"\",1,t,,delete\n510,\"")
	f.Fuzz(func(t *testing.T, message string) {
		for fields := range Records(message) {
			ParseRequest(fields)
			fields = append([]string{"1"}, fields...)
			if again := parse(t, Line(fields...)); len(again) != 1 || !slices.Equal(again[0], fields) {
				t.Fatalf("%q came back as %q", fields, again)
			}
			status := Status(proto.KindUpdate, &proto.Result{Status: proto.Failed, Reason: message})
			if len(parse(t, status)[0]) != 3 || len(status) > MaxPayload {
				t.Fatalf("not a status: %q", status)
			}
		}
	})
}
