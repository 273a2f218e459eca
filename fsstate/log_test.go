package fsstate

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
)

func TestLogKeepsStartAndEnd(t *testing.T) {
	s := openStore(t, t.TempDir())
	const kept = logHead + logTail
	output := make([]byte, 3*kept)
	_, _ = rand.NewChaCha8([32]byte{}).Read(output)
	for _, size := range []int{1, logHead, logHead + 1, kept, kept + 1, len(output)} {
		want := string(output[:size])
		if size > kept {
			want = fmt.Sprintf("%s\n[%d bytes left out]\n%s", want[:logHead], size-kept, want[size-logTail:])
		}
		for _, piece := range []int{1000, logTail + 1, size} {
			l := s.Log(1)
			for p := range slices.Chunk(output[:size], piece) {
				_, _ = l.Write(p)
			}
			l.Close()
			if got, err := os.ReadFile(l.Path()); err != nil || string(got) != want {
				t.Errorf("%d bytes in pieces of %d: kept %d, want %d; %v", size, piece, len(got), len(want), err)
			}
			must(t, os.Remove(l.Path()))
		}
	}
}

func TestLogThatCannotBeMadeTakesWrites(t *testing.T) {
	s := openStore(t, t.TempDir())
	must(t, os.WriteFile(s.path(logsDir), nil, 0o600))
	l := s.Log(1)
	defer l.Close()
	if n, err := l.Write([]byte("abc")); n != 3 || err != nil {
		t.Errorf("got %d, %v", n, err)
	}
}
