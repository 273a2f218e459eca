// Command bench measures sm-fleet against its targets. docs/fleet-scale.md has the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"text/tabwriter"
	"time"

	"sm-agent/fleet/e2e/rig"
	"sm-agent/fleet/internal/fleettest"
)

// rounds is how often a thing is measured. The best counts, since other load only ever makes it worse.
const rounds = 3

func main() {
	databases := flag.String("databases", "sqlite,postgres", "which to measure")
	units := flag.Int("units", 100_000, "the larger fleet; the smaller is a tenth of it")
	empty := flag.Bool("serve-empty", false, "be the empty HTTP server that polls are compared with")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	var err error
	if *empty {
		err = serveEmpty()
	} else {
		err = run(ctx, strings.Split(*databases, ","), *units)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, databases []string, units int) error {
	dir, err := os.MkdirTemp("", "sm-fleet-bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir) //nolint:errcheck // it is temporary
	binary, err := rig.BuildServer(dir)
	if err != nil {
		return err
	}
	var missed error
	for _, database := range databases {
		pair := [2]*trial{{units: units / 10}, {units: units}}
		for _, t := range pair {
			fmt.Fprintf(os.Stderr, "%s, %d units ...\n", database, t.units)
			if t.ctx, t.binary = ctx, binary; database != "sqlite" && database != "postgres" {
				return fmt.Errorf("there is no database %q", database)
			} else if t.dir, err = os.MkdirTemp(dir, database); err != nil {
				return err
			} else if err := t.on(database); err != nil {
				return err
			}
		}
		missed = errors.Join(missed, report(database, pair[0], pair[1]))
	}
	return missed
}

func (t *trial) on(database string) error {
	if database == "postgres" {
		dir, stop, err := fleettest.StartPostgres()
		defer stop()
		if err != nil {
			return err
		} else if t.database, err = fleettest.NewDatabase(dir); err != nil {
			return err
		}
	}
	return t.run()
}

// figure is a result. It has a target if met is not nil.
type figure struct {
	name, unit string
	value      float64
	target     string
	met        func(small, large float64) bool
}

func (f figure) atLeast(least float64) figure {
	f.target, f.met = fmt.Sprint("at least ", least), func(small, large float64) bool { return min(small, large) >= least }
	return f
}

func (f figure) below(limit float64) figure {
	f.target, f.met = fmt.Sprint("below ", limit), func(small, large float64) bool { return max(small, large) < limit }
	return f
}

func (f figure) linear() figure {
	f.target, f.met = "grows at most 10x", func(small, large float64) bool { return large <= 10*small }
	return f
}

func plain(name, unit string, value float64) figure {
	return figure{name: name, unit: unit, value: value}
}

func timed(name string, d time.Duration) figure { return plain(name, "ms", d.Seconds()*1000) }

func report(database string, small, large *trial) (missed error) {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "\n%s\t\t%d units\t%d units\tgrowth\ttarget\n", database, small.units, large.units)
	for i, f := range large.figures {
		before := small.figures[i].value
		if f.met != nil && !f.met(before, f.value) {
			f.target, missed = f.target+": MISSED", errors.Join(missed, fmt.Errorf("missed on %s: %s", database, f.name))
		}
		growth := ""
		if f.unit == "ms" {
			growth = fmt.Sprintf("%.1fx", f.value/before)
		}
		fmt.Fprintln(table, strings.Join([]string{f.name, f.unit, number(before), number(f.value), growth, f.target}, "\t"))
	}
	return errors.Join(missed, table.Flush())
}

func number(value float64) string {
	if value >= 100 {
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.2g", value)
}
