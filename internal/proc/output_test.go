package proc

import (
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestTail(t *testing.T) {
	x := strings.Repeat("x", maxTail)
	for in, want := range map[string]string{
		" a\n": "a", x: x, "y" + x: "..." + x, "é" + x[1:]: "..." + x[1:], "y" + strings.Repeat("\n", maxTail): "",
	} {
		for _, piece := range []int{1, 700, len(in)} {
			end := tail{log: io.Discard}
			for p := range slices.Chunk([]byte(in), piece) {
				_, _ = end.Write(p)
			}
			if got := end.String(); got != want {
				t.Errorf("%.9q in pieces of %d: got %.9q (%d bytes), want %.9q", in, piece, got, len(got), want)
			}
		}
	}
}

func splitLines(data []byte, piece int) (lines []string, stopped error) {
	w := lineWriter{
		limit: maxLine,
		line:  func(line []byte) error { lines = append(lines, string(line)); return nil },
		stop:  func(err error) { stopped = err },
	}
	for p := range slices.Chunk(data, piece) {
		_, _ = w.Write(p)
	}
	w.end()
	return lines, stopped
}

func TestLineLimit(t *testing.T) {
	x := strings.Repeat("x", maxLine)
	if lines, err := splitLines([]byte(x+"\n"+x), 1000); err != nil || !slices.Equal(lines, []string{x, x}) {
		t.Errorf("at the limit: %d lines, %v", len(lines), err)
	}
	lines, err := splitLines([]byte("a\n"+x+"x\nb\n"), 1000)
	if err == nil || !strings.Contains(err.Error(), "limit of 16384 bytes") || len(lines) != 1 {
		t.Errorf("past the limit: %d lines, %v", len(lines), err)
	}
}

func checkLines(t *testing.T, data []byte, piece uint8) {
	data = data[:min(len(data), maxLine)]
	var want []string
	for line := range strings.Lines(string(data)) {
		want = append(want, strings.TrimSuffix(strings.TrimSuffix(line, "\n"), "\r"))
	}
	if got, err := splitLines(data, int(piece)+1); err != nil || !slices.Equal(got, want) {
		t.Fatalf("%q gives %q, %v; want %q", data, got, err, want)
	}
}

func TestLinesDoNotDependOnWrites(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		data := make([]byte, r.IntN(20))
		for i := range data {
			data[i] = "ab\r\n"[r.IntN(4)]
		}
		checkLines(t, data, uint8(r.IntN(8)))
	}
}

func FuzzLines(f *testing.F) {
	f.Add([]byte("a\r\n\nb"), uint8(1))
	f.Add([]byte("\r\r\n"), uint8(0))
	f.Fuzz(checkLines)
}
