package simulation

import (
	"flag"
	"os"
	"strings"
	"testing"
	"testing/synctest"

	"sm-agent/internal/logx"
)

var (
	operations = flag.Int("operations", 10_000, "how many requests to simulate")
	firstSeed  = flag.Uint64("seed", 1, "the seed of the first history")
	trace      = flag.Bool("trace", false, "run only that history, and print all of it")
)

func TestMain(m *testing.M) {
	logx.SetLevel(logx.Error - 1)
	os.Exit(m.Run())
}

// simulate runs the history of a seed. One in fifty is long enough to fill the request log.
func simulate(t *testing.T, seed uint64, verbose bool) (w *world) {
	synctest.Test(t, func(*testing.T) {
		requests := 200
		if seed%50 == 0 {
			requests = 3000
		}
		w = newWorld(seed, verbose)
		w.run(requests)
	})
	return w
}

func TestSimulation(t *testing.T) {
	if *trace {
		t.Log(strings.Join(simulate(t, *firstSeed, true).lines, "\n"))
		return
	}
	for seed, total := *firstSeed, 0; total < *operations; seed++ {
		w := simulate(t, seed, false)
		if total += len(w.requests); w.violation != nil {
			t.Fatalf("seed %d breaks the rule that %s: %s", seed, w.violation.rule, w.violation.detail)
		}
	}
}
