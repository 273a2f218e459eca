// Bench measures the agent against its targets, and fails if one is missed.
// Arguments choose measurements by name; with none, all are taken. Ratios are
// between figures of the same run. TEDGE is the path of thin-edge.io's binary.
package main

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"

	"sm-agent/test/rig"
)

// Each measurement has a file of its own.
var measurements = []struct {
	name, title string
	take        func(*report)
}{
	{"size", "Size of the binary", size},
	{"idle", "Resident memory when idle", idle},
	{"agents", "Memory and latency beside tedge-agent, on the same te/ requests", agents},
	{"quiet", "What an idle agent does", quiet},
	{"writes", "What an operation writes", writes},
	{"cloud", "A Cumulocity device, beside thin-edge.io's three processes", cloud},
	{"steady", "Memory after many operations", steady},
	{"lists", "Long lists", lists},
	{"alloc", "Allocations when a list is encoded", allocations},
	{"peak", "Peak resident memory for the worst inputs", peak},
	{"download", "A download of 1 GiB", download},
}

func main() {
	fmt.Printf("%s, %s/%s, %d cores\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.NumCPU())
	taken, ok := 0, true
	for _, m := range measurements {
		if len(os.Args) == 1 || slices.Contains(os.Args[1:], m.name) {
			fmt.Printf("\n%s (%s)\n", m.title, m.name)
			r := &report{}
			r.run(m.take)
			taken, ok = taken+1, ok && !r.missed
		}
	}
	rig.RemoveBuilds()
	if taken < len(os.Args)-1 {
		fmt.Fprintln(os.Stderr, "An argument is not the name of a measurement.")
		os.Exit(2)
	}
	if !ok {
		os.Exit(1)
	}
}

// report prints the figures of a measurement, and is its rig.T.
type report struct {
	rig.T
	missed bool
}

// run gives take its own set-up, which is undone before the next one begins.
func (r *report) run(take func(*report)) {
	inner := &report{}
	ok := rig.Run(func(t rig.T) {
		inner.T = t
		take(inner)
	})
	r.missed = r.missed || inner.missed || !ok
}

// note prints a figure that has no target.
func (*report) note(what, figure string) { fmt.Printf("  %-44s %s\n", what, figure) }

// check prints a figure with its target.
func (r *report) check(what, figure, target string, met bool) {
	result := "met"
	if !met {
		result, r.missed = "MISSED", true
	}
	r.note(what, fmt.Sprintf("%-28s %s: %s", figure, target, result))
}

func mib(bytes int64) string { return fmt.Sprintf("%.2f MiB", float64(bytes)/(1<<20)) }

func ratio(a, b int64) string { return fmt.Sprintf("%.2fx", float64(a)/float64(b)) }

func middle[V int64 | time.Duration](all []V) V {
	slices.Sort(all)
	return all[len(all)/2]
}

func ms(d int64) string { return fmt.Sprintf("%.1f ms", float64(d)/1e6) }

func whole(n int64) string { return fmt.Sprint(n) }
