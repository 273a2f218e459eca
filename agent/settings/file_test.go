package settings

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestParseValue(t *testing.T) {
	for raw, want := range map[string]string{
		" a b # c": "a b", "a\t# c": "a", "a#b": "a#b", "#a": "#a", " # c": "", "a=b;c": "a=b;c",
		` " a # b " # c`: " a # b ", `''`: "", "“a”": "a", "‘a’": "a",
		`"a" "b"`: `"a" "b"`, `"a`: `"a`, "a\u200b\x1a": "a",
	} {
		if got := parseValue(raw); got != want {
			t.Errorf("parseValue(%q) = %q, want %q", raw, got, want)
		}
	}
}

// However an editor encodes the lines, they mean the same and keep their numbers.
func TestRandomFiles(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	pick := func(from ...string) string { return from[r.IntN(len(from))] }
	for range 1000 {
		content, ending := "", pick("\n", "\r\n", "\r")
		var want []line
		for i := range r.IntN(6) {
			content += pick("", " \t", "\ufeff")
			if r.IntN(3) == 0 {
				content += pick("", "# a = b", "; c") + ending
				continue
			}
			value, quote := pick("a", "é b", "x=y", "p#q", `c:\d`), pick("", `"`, "'")
			content += pick("a-b", "A_B") + pick("=", " = ", "\t=") + quote + value + quote + pick("", " ", " # note") + ending
			want = append(want, line{number: i + 1, key: "a-b", value: value})
		}
		if got, err := parseFile([]byte(content)); err != nil || !slices.Equal(got, want) {
			t.Fatalf("%q is read as %+v, %v; want %+v", content, got, err, want)
		}
	}
}

func FuzzFile(f *testing.F) {
	for _, seed := range []string{"a = 'b' # c\r\n;d\re", "\xff\xfea\x00=\x00", "tcp://[::1]:1", `sh -c "a b"`, "1h 30m"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, content string) {
		lines, _ := parseFile([]byte(content))
		last := 0
		for _, l := range lines {
			if l.number <= last || strings.ContainsAny(l.key+l.value, "\r\n") {
				t.Fatalf("%q gives %+v", content, lines)
			}
			last = l.number
		}
		// Load goes back to the default after any value that it refuses.
		for _, s := range new(Settings).table() {
			if s.set(content) != nil && s.set(s.fallback) != nil {
				t.Fatalf("%s refuses its default after %q", s.key, content)
			}
		}
	})
}

func TestMistypedLineDoesNotShowItsValue(t *testing.T) {
	for _, text := range []string{"broker-password: c2VjcmV0cw==", "broker-password c2VjcmV0cw==", "broker-password:c2VjcmV0cw=="} {
		if lines, err := parseFile([]byte(text)); err != nil || lines[0].err == nil {
			t.Errorf("%q: got %+v, %v", text, lines, err)
		}
	}
}
