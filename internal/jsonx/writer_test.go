package jsonx

import (
	"encoding/json"
	"errors"
	"math"
	"math/rand/v2"
	"reflect"
	"testing"
	"unicode/utf8"
)

func TestWriter(t *testing.T) {
	got := Marshal(func(w *Writer) {
		w.OptString("no", "")
		w.OptInt("no", 0)
		w.OptBool("no", false)
		w.BeginArray("a")
		w.BeginObject("")
		w.EndObject()
		w.Bool("", false)
		w.Raw("", Value("7.0"))
		w.EndArray()
		w.Member(Value(`""`), Value("null"))
		w.Strings("e", nil)
		w.OptString("s", "\a\n")
		w.OptInt("n", math.MinInt64)
		w.OptBool("b", true)
	})
	if want := `{"a":[{},false,7.0],"":null,"e":[],"s":"\u0007\n","n":-9223372036854775808,"b":true}`; string(got) != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

type sink struct {
	writes, largest int
	err             error
}

func (s *sink) Write(p []byte) (int, error) {
	s.writes, s.largest = s.writes+1, max(s.largest, len(p))
	return len(p), s.err
}

func TestEncodeStreamsUntilTheFirstError(t *testing.T) {
	fill := func(w *Writer) { w.Strings("a", make([]string, 10*flushAt)) }
	var good sink
	if err := Encode(&good, fill); err != nil || good.writes < 10 || good.largest > flushAt+8 {
		t.Errorf("%v after %+v", err, good)
	}
	bad := sink{err: errors.New("full")}
	err := Encode(&bad, func(w *Writer) { fill(w); w.Fail(errors.New("later")) })
	if !errors.Is(err, bad.err) || bad.writes != 1 {
		t.Errorf("%v after %+v", err, bad)
	}
	if got := Marshal(func(*Writer) {}); string(got) != "{}" {
		t.Errorf("a reused writer wrote %q", got)
	}
}

func checkWrite(t *testing.T, s string) {
	got := Marshal(func(w *Writer) { w.String("k"+s, s); w.Bytes("b", []byte(s)) })
	want, err := json.Marshal(map[string]string{"k" + s: s, "b": s})
	if err != nil || !utf8.Valid(got) || !reflect.DeepEqual(oracle(t, got), oracle(t, want)) {
		t.Fatalf("%q is written as %s, want the like of %s (%v)", s, got, want, err)
	}
}

func TestWriterAgreesWithEncodingJSON(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	for range 2000 {
		var s []byte
		for range r.IntN(6) {
			s = utf8.AppendRune(append(s, byte(r.Uint32())), r.Int32N(1<<r.IntN(21)))
		}
		checkWrite(t, string(s))
	}
}

func FuzzWrite(f *testing.F) {
	for _, seed := range []string{"", "\"\\\x00\x7f", "é😀\u2028", "\xf0\x9f\xed\xa0\x80"} {
		f.Add(seed)
	}
	f.Fuzz(checkWrite)
}
