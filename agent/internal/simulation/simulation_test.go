package simulation

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"sm-agent/internal/logx"
)

var (
	operations = flag.Int("operations", 10_000, "how many requests to simulate")
	firstSeed  = flag.Uint64("seed", 1, "the seed of the first history")
	trace      = flag.Bool("history", false, "run only that history, and print all of it")
)

func TestMain(m *testing.M) {
	logx.SetLevel(logx.Error - 1)
	debug.SetGCPercent(1000) // the heap is tiny, and collecting it would take half of the time
	os.Exit(m.Run())
}

// simulate runs the history of a seed. One in a hundred is long enough to fill the request log.
func simulate(t *testing.T, seed uint64, verbose bool) (w *world) {
	synctest.Test(t, func(*testing.T) {
		requests := 200
		if seed%100 == 20 {
			requests = 4000
		}
		w = newWorld(seed, verbose)
		w.run(requests)
	})
	return w
}

// tally sums up the histories, which run side by side.
type tally struct {
	sync.Mutex
	histories, requests, runs int
	excused                   map[exception]int
}

// next returns the seed of the next history, unless there have been enough.
func (s *tally) next(last *world) (seed uint64, more bool) {
	s.Lock()
	defer s.Unlock()
	if last != nil {
		s.requests, s.runs = s.requests+len(last.requests), s.runs+last.runs
		for e, n := range last.excused {
			s.excused[e] += n
		}
	}
	if s.requests >= *operations {
		return 0, false
	}
	s.histories++
	return *firstSeed + uint64(s.histories-1), true
}

func TestSimulation(t *testing.T) {
	if *trace {
		w := simulate(t, *firstSeed, true)
		if t.Log(strings.Join(w.lines, "\n")); w.violation != nil {
			t.Error(w.violation)
		}
		return
	}
	sum := &tally{excused: map[exception]int{}}
	t.Run("histories", func(all *testing.T) {
		for worker := range runtime.GOMAXPROCS(0) {
			all.Run(fmt.Sprint(worker), func(t *testing.T) {
				t.Parallel()
				for seed, more := sum.next(nil); more && !all.Failed(); {
					w := simulate(t, seed, false)
					if w.violation != nil {
						t.Errorf("seed %d: %v\nTo see its history: make simulate SEED=%[1]d TRACE=1", seed, w.violation)
					}
					seed, more = sum.next(w)
				}
			})
		}
	})
	t.Logf("%d requests in %d histories, over %d runs of the agent", sum.requests, sum.histories, sum.runs)
	for _, e := range exceptions {
		if t.Logf("%7d times: %s", sum.excused[e], e); sum.excused[e] == 0 && !t.Failed() {
			t.Error("no history has come across that exception")
		}
	}
}

func TestSeedRepeatsExactly(t *testing.T) {
	traces := map[uint64]bool{}
	for seed := *firstSeed; seed < *firstSeed+uint64(max(*operations/2000, 2)); seed++ {
		first, second := simulate(t, seed, false), simulate(t, seed, false)
		if first.trace != second.trace || traces[first.trace] {
			t.Errorf("seed %d gave the traces %x and %x", seed, first.trace, second.trace)
		}
		traces[first.trace] = true
	}
}
