package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"sm-agent/test/rig"
)

const listed, updated = 300, 100

// quickPlugin writes nothing, so that all that is written is the agent's.
func quickPlugin(t rig.T, dir string, modules int) string {
	list := rig.Dir(t) + "/list"
	rig.WriteFile(t, list, strings.ReplaceAll(strings.Join(rig.Numbered(modules), "\n"), "=", "\t")+"\n", 0o644)
	rig.WriteFile(t, dir+"/pkg", "#!/bin/sh\ncase $1 in\nlist) exec cat "+list+" ;;\nupdate-list) while read -r _; do :; done; exit 1 ;;\nesac\n", 0o755)
	return dir + "/pkg"
}

// subject is an agent on te/, with a broker of its own.
type subject struct {
	*rig.Process
	te      *rig.Te
	trace   *rig.Trace
	ready   time.Duration
	asked   int
	figures []int64
}

// newSubject starts sm-agent or, with peer, tedge-agent.
func newSubject(t rig.T, peer, traced bool) *subject {
	d := rig.NewDevice(t)
	quickPlugin(t, d.Agent.PluginDir, listed)
	d.Agent.Set("dialects", "te")
	c, cmd := &subject{te: rig.NewTe(t, d.Broker.Addr)}, d.Agent.Command("run")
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

func (c *subject) ask(t rig.T, operation, state string) time.Duration {
	c.asked++
	path, began := fmt.Sprint(operation, "/", c.asked), time.Now()
	if r := c.te.Ask(path, state); r.Status != "successful" {
		t.Fatalf("%s", r.Text)
	}
	defer c.te.Clear(path)
	return time.Since(began)
}

func (c *subject) list(t rig.T) time.Duration { return c.ask(t, rig.TeList, rig.TeInit) }

func (c *subject) update(t rig.T) time.Duration {
	return c.ask(t, rig.TeUpdate, rig.TeUpdateRequest(rig.Installs("pkg", rig.Numbered(updated)...)))
}

// comparison is sm-agent and, if TEDGE is set, tedge-agent.
type comparison struct {
	*report
	all []*subject
}

func newComparison(r *report, traced bool) comparison {
	f := comparison{r, []*subject{newSubject(r, false, traced)}}
	if os.Getenv("TEDGE") == "" {
		r.note("TEDGE is not set", "so the agent runs alone")
	} else {
		f.all = append(f.all, newSubject(r, true, traced))
	}
	return f
}

// row takes a figure of each subject in turn, several times, and prints the medians. It returns ours.
func (f comparison) row(what string, times int, format func(int64) string, most float64, take func(*subject) int64) int64 {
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
		f.check(what, both+", "+ratio(ours, theirs), fmt.Sprintf("at most %.2fx", most), float64(ours) <= most*float64(theirs))
	}
	return ours
}
