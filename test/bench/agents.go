package main

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"sm-agent/test/rig"
)

const (
	listed, updated = 300, 100
	rounds          = 15
	// watched is longer than a keep-alive.
	watched = 65 * time.Second
)

// quickPlugin writes nothing, so that all that is written is the agent's.
func quickPlugin(t rig.T, dir string, modules int) string {
	list := rig.Dir(t) + "/list"
	rig.WriteFile(t, list, strings.ReplaceAll(strings.Join(rig.Numbered(modules), "\n"), "=", "\t")+"\n", 0o644)
	rig.WriteFile(t, dir+"/pkg", "#!/bin/sh\ncase $1 in\nlist) exec cat "+list+" ;;\nupdate-list) while read -r _; do :; done; exit 1 ;;\nesac\n", 0o755)
	return dir + "/pkg"
}

// contender is an agent on te/, with a broker of its own.
type contender struct {
	*rig.Process
	te      *rig.Te
	trace   *rig.Trace
	ready   time.Duration
	asked   int
	figures []int64
}

// newContender starts sm-agent or, with peer, tedge-agent.
func newContender(t rig.T, peer, traced bool) *contender {
	d := rig.NewDevice(t)
	quickPlugin(t, d.Agent.PluginDir, listed)
	d.Agent.Set("dialects", "te")
	c, cmd := &contender{te: rig.NewTe(t, d.Broker.Addr)}, d.Agent.Command("run")
	if peer {
		e := rig.NewThinEdge(t, d.Broker)
		rig.Check(t, os.Symlink(d.Agent.PluginDir, e.Dir+"/sm-plugins"))
		cmd = e.Command("tedge-agent")
	}
	began := time.Now()
	if traced {
		c.Process, c.trace = rig.SpawnTraced(t, cmd, d.Agent.Dir+"/log", nil)
	} else {
		c.Process = rig.Spawn(t, cmd, d.Agent.Dir+"/log")
	}
	c.te.Next(c.te.Topic(rig.TeUpdate))
	c.ready = time.Since(began)
	return c
}

func (c *contender) ask(t rig.T, operation, state string) time.Duration {
	c.asked++
	path, began := fmt.Sprint(operation, "/", c.asked), time.Now()
	if r := c.te.Ask(path, state); r.Status != "successful" {
		t.Fatalf("%s", r.Text)
	}
	defer c.te.Clear(path)
	return time.Since(began)
}

func (c *contender) list(t rig.T) time.Duration { return c.ask(t, rig.TeList, rig.TeInit) }

func (c *contender) update(t rig.T) time.Duration {
	return c.ask(t, rig.TeUpdate, rig.TeUpdateRequest(rig.Installs("pkg", rig.Numbered(updated)...)))
}

// shellLoop is the floor of an update: the plugin calls that the contract asks for, and no more.
func shellLoop(t rig.T, plugin string) time.Duration {
	script := `"$0" prepare; "$0" update-list </dev/null; i=0; while [ $i -lt $1 ]; do "$0" install m$i --module-version 1; i=$((i+1)); done; "$0" finalize`
	began := time.Now()
	rig.Check(t, exec.Command("sh", "-c", script, plugin, fmt.Sprint(updated)).Run())
	return time.Since(began)
}

func middle[V int64 | time.Duration](all []V) V {
	slices.Sort(all)
	return all[len(all)/2]
}

func ms(d int64) string { return fmt.Sprintf("%.1f ms", float64(d)/1e6) }

func whole(n int64) string { return fmt.Sprint(n) }

// field is sm-agent and, if TEDGE is set, tedge-agent.
type field struct {
	*report
	all []*contender
}

func newField(r *report, traced bool) field {
	f := field{r, []*contender{newContender(r, false, traced)}}
	if os.Getenv("TEDGE") != "" {
		f.all = append(f.all, newContender(r, true, traced))
	}
	return f
}

// row takes a figure of each contender in turn, several times, and prints the medians. It returns ours.
func (f field) row(what string, times int, format func(int64) string, most float64, take func(*contender) int64) int64 {
	for _, c := range f.all {
		c.figures = nil
	}
	for range times {
		for _, c := range f.all {
			c.figures = append(c.figures, take(c))
		}
	}
	ours := middle(f.all[0].figures)
	if len(f.all) == 1 {
		f.note(what, format(ours))
		return ours
	}
	theirs := middle(f.all[1].figures)
	if both := format(ours) + ", theirs " + format(theirs); most == 0 {
		f.note(what, both)
	} else {
		f.judge(what, both+", "+ratio(ours, theirs), fmt.Sprintf("at most %.2fx", most), float64(ours) <= most*float64(theirs))
	}
	return ours
}

func (f field) memory(when string, mostRSS float64) {
	time.Sleep(2 * settle)
	f.row("RSS "+when, 1, mib, mostRSS, func(c *contender) int64 { return c.Memory("VmRSS") })
	for _, name := range []string{"Pss", "RssAnon", "VmHWM"} {
		f.row("  "+name, 1, mib, 0, func(c *contender) int64 { return c.Memory(name) })
	}
}

func agents(r *report) {
	if os.Getenv("TEDGE") == "" {
		r.note("TEDGE is not set", "so the agent runs alone")
	}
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

	time.Sleep(10 * time.Second) // a thread that ends takes its count with it, and idle ones end
	type counters struct{ wakeUps, written int64 }
	before := map[*contender]counters{}
	for _, c := range f.all {
		before[c] = counters{c.WakeUps(), c.Written()}
	}
	time.Sleep(watched)
	f.row(fmt.Sprintf("wake-ups in %v of idling", watched), 1, whole, 0, func(c *contender) int64 { return c.WakeUps() - before[c].wakeUps })
	written := f.all[0].Written() - before[f.all[0]].written
	r.judge("bytes written meanwhile", whole(written), "none", written == 0)

	f = newField(r, true)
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
