package main

import (
	"fmt"
	"os/exec"
	"slices"
	"time"

	"sm-agent/test/rig"
)

func agents(r *report) {
	const rounds = 31
	f := newField(r, false)
	f.row("time to ready", 1, ms, 0, func(c *contender) int64 { return int64(c.ready) })
	f.memory("when idle", 0.75)
	f.row(fmt.Sprintf("list of %d", listed), rounds, ms, 0, func(c *contender) int64 { return int64(c.list(r)) })
	plugin := quickPlugin(r, rig.Dir(r), listed)
	var loops []time.Duration
	ours := f.row(fmt.Sprintf("update of %d", updated), rounds, ms, 1, func(c *contender) int64 {
		loops = append(loops, shellLoop(r, plugin))
		return int64(c.update(r))
	})
	loop := int64(middle(loops))
	r.judge("  beside the shell loop's "+ms(loop), ratio(ours, loop), "at most 1.15x", ours*100 <= loop*115)
	f.memory("after that work", 0)
}

func (f field) memory(when string, mostRSS float64) {
	time.Sleep(2 * settle)
	f.row("RSS "+when, 1, mib, mostRSS, func(c *contender) int64 { return c.Memory("VmRSS") })
	for _, name := range []string{"Pss", "RssAnon", "VmHWM"} {
		f.row("  "+name, 1, mib, 0, func(c *contender) int64 { return c.Memory(name) })
	}
}

// shellLoop is the floor of an update: the plugin calls that the agent makes, and no more.
func shellLoop(t rig.T, plugin string) time.Duration {
	const script = `"$0" prepare; "$0" update-list </dev/null; i=0
		while [ $i -lt $1 ]; do "$0" install m$i --module-version 1; i=$((i+1)); done
		"$0" finalize; "$0" list`
	began := time.Now()
	rig.Check(t, exec.Command("sh", "-c", script, plugin, fmt.Sprint(updated)).Run())
	return time.Since(began)
}

func quiet(r *report) {
	const watched = 5 * time.Minute // several keep-alives, and two of the runtime's periodic collections
	f := newField(r, false)
	for _, c := range f.all {
		c.update(r)
	}
	time.Sleep(15 * time.Second) // a thread that ends takes its count with it, and idle ones end
	type counters struct{ wakeUps, written int64 }
	before := map[*contender]counters{}
	for _, c := range f.all {
		before[c] = counters{c.WakeUps(), c.Written()}
	}
	time.Sleep(watched)
	f.row(fmt.Sprint("wake-ups in ", watched), 1, whole, 0, func(c *contender) int64 { return c.WakeUps() - before[c].wakeUps })
	written := f.all[0].Written() - before[f.all[0]].written
	r.judge("bytes written meanwhile", whole(written), "none", written == 0)
}

func writes(r *report) {
	f := newField(r, true)
	for _, work := range []struct {
		name string
		do   func(*contender, rig.T) time.Duration
	}{{"a list", (*contender).list}, {"an update", (*contender).update}} {
		cost := func(what string, count func(*contender) int64) {
			f.row(what+" for "+work.name, 5, whole, 0, func(c *contender) int64 {
				before := count(c)
				work.do(c, r)
				time.Sleep(200 * time.Millisecond) // for what follows the clearing
				return count(c) - before
			})
		}
		cost("bytes written", (*contender).Written)
		cost("fsyncs", func(c *contender) int64 {
			return int64(len(slices.DeleteFunc(slices.Clone(c.trace.Steps()), func(s rig.Step) bool { return s.Call != rig.Fsync })))
		})
	}
}
