package text

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

func TestDecode(t *testing.T) {
	for in, want := range map[string]string{
		"": "", "a": "a", BOM + BOM + "a": "a", "\ufffd": "\ufffd",
		"a\x00b\x00": "ab", "\x00a\x00b": "ab", "\xff\xfe": "", "\xfe\xff\xd8\x3d\xde\x00": "😀",
	} {
		if got, err := Decode([]byte(in)); err != nil || string(got) != want {
			t.Errorf("Decode(%q) = %q, %v; want %q", in, got, err, want)
		}
	}
	for in, want := range map[string]string{
		"\xff\xfe\x00\x00": "UTF-32",
		"\x00\x00\xfe\xff": "UTF-32",
		"\xff\xfea":        "half a character",
		"a\nb\ncaf\xe9":    "line 3: byte 0xe9 is not UTF-8",
	} {
		if _, err := Decode([]byte(in)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Decode(%q) = %v, want %q", in, err, want)
		}
	}
}

func TestCut(t *testing.T) {
	for limit, want := range []string{"", ".", "..", "...", "a...", "a...", "aé...", "aébcde"} {
		if got := Cut("aébcde", limit); got != want {
			t.Errorf("Cut to %d = %q, want %q", limit, got, want)
		}
	}
}

func TestQuote(t *testing.T) {
	x := strings.Repeat("x", 64)
	for in, want := range map[string]string{"a\n\xff": `"a\n\xff"`, x: `"` + x + `"`, x + "x": `"` + x[3:] + `..."`} {
		if got := Quote(in); got != want {
			t.Errorf("Quote(%q) = %s, want %s", in, got, want)
		}
	}
}

func TestOneLine(t *testing.T) {
	for in, want := range map[string]string{
		" a\r\n\nb\n":                "a; b",
		"a\tb\x00c\u009bd":           "a b c d",
		"\x1b[1;31mE:\x1b(B\x1b[m x": "E: x",
		"\x1b7Saved\x1b8 10%":        "Saved 10%",
		"\x1b[0m\na\n\x1b[0m":        "a",
		"a\x1b[\nb":                  "a; b",
		"a\xff\x1b":                  "a\ufffd",
	} {
		if got := OneLine(in); got != want {
			t.Errorf("OneLine(%q) = %q, want %q", in, got, want)
		}
	}
}

func TestSize(t *testing.T) {
	for n, want := range map[int64]string{
		0: "0 bytes", 1023: "1023 bytes", 1024: "1 KiB", 3 << 19: "1.5 MiB",
		1<<20 - 52: "1023.9 KiB", 1<<20 - 51: "1 MiB", 1<<30 - 1: "1 GiB", math.MaxInt64: "8 EiB",
	} {
		if got := Size(n); got != want {
			t.Errorf("Size(%d) = %q, want %q", n, got, want)
		}
	}
}

func TestNearest(t *testing.T) {
	for word, want := range map[string]string{"": "log", "borker": "broker", "brokerca": "broker-ca", "tag": "log"} {
		if got := Nearest(word, []string{"broker", "broker-ca", "log", "lag!"}); got != want {
			t.Errorf("Nearest(%q) = %q, want %q", word, got, want)
		}
	}
	if got := Nearest("a", nil); got != "" {
		t.Errorf("the nearest of none is %q", got)
	}
}

func checkText(t *testing.T, s string, limit uint8) {
	if got, err := Decode([]byte(s)); err == nil && (!utf8.Valid(got) || strings.HasPrefix(string(got), BOM)) {
		t.Fatalf("Decode(%q) = %q", s, got)
	}
	if got := OneLine(s); !utf8.ValidString(got) || strings.ContainsFunc(got, unicode.IsControl) {
		t.Fatalf("OneLine(%q) = %q", s, got)
	}
	s = "a" + strings.ToValidUTF8(s, "?")
	if got := Cut(s, int(limit)); len(got) > int(limit) || !utf8.ValidString(got) || !strings.HasPrefix(s, strings.TrimRight(got, ".")) {
		t.Fatalf("Cut(%q, %d) = %q", s, limit, got)
	}
	for _, order := range []binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian} {
		var data []byte
		for _, unit := range utf16.Encode([]rune(BOM + s)) {
			data = order.AppendUint16(data, unit)
		}
		if got, err := Decode(data); err != nil || string(got) != s {
			t.Fatalf("%q in %v UTF-16 reads as %q, %v", s, order, got, err)
		}
	}
}

func TestRandomText(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	pieces := []string{"a", "é", "😀", BOM, "\x00", "\xff", "\xfe", "\x1b", "[", "\n", "\u0085"}
	for range 3000 {
		s := ""
		for range r.IntN(10) {
			s += pieces[r.IntN(len(pieces))]
		}
		checkText(t, s, uint8(r.IntN(20)))
	}
}

func FuzzText(f *testing.F) {
	f.Add("\xff\xfea\x00", uint8(2))
	f.Add("é\x1b[0m\r\n😀", uint8(9))
	f.Fuzz(checkText)
}
