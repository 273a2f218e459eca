package main

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"sm-agent/test/rig"
)

// pluginEnv is as small as the agents' environment, since a shell reads all of it.
var pluginEnv = []string{"PATH=" + os.Getenv("PATH")}

func agents(r *report) {
	const rounds = 31
	f := newComparison(r, false)
	f.row("time to ready", 1, ms, 0, func(c *subject) int64 { return int64(c.ready) })
	f.memory("when idle", 0.75)
	f.row(fmt.Sprintf("list of %d", listed), rounds, ms, 0, func(c *subject) int64 { return int64(c.list(r)) })
	plugin := quickPlugin(r, rig.Dir(r), listed)
	var loops, spawns []time.Duration
	ours := f.row(fmt.Sprintf("update of %d", updated), rounds, ms, 1, func(c *subject) int64 {
		loops, spawns = append(loops, shellLoop(r, plugin)), append(spawns, goLoop(r, plugin))
		return int64(c.update(r))
	})
	loop := int64(middle(loops))
	r.note("  beside the shell loop's "+ms(loop), ratio(ours, loop))
	r.note("  a bare loop in Go, beside the same", ratio(int64(middle(spawns)), loop))
	f.memory("after that work", 0)
}

func (f comparison) memory(when string, mostRSS float64) {
	time.Sleep(2 * idleDelay)
	f.row("RSS "+when, 1, mib, mostRSS, func(c *subject) int64 { return c.Memory("VmRSS") })
	for _, name := range []string{"Pss", "RssAnon", "VmHWM"} {
		f.row("  "+name, 1, mib, 0, func(c *subject) int64 { return c.Memory(name) })
	}
}

// shellLoop is the floor of an update: the plugin calls that the agent makes, and no more.
func shellLoop(t rig.T, plugin string) time.Duration {
	const script = `"$0" prepare; "$0" update-list </dev/null; i=0
		while [ $i -lt $1 ]; do "$0" install m$i --module-version 1; i=$((i+1)); done
		"$0" finalize; "$0" list`
	cmd, began := exec.Command("sh", "-c", script, plugin, fmt.Sprint(updated)), time.Now()
	cmd.Env = pluginEnv
	rig.Check(t, cmd.Run())
	return time.Since(began)
}

// goLoop is the floor for a Go program: the same calls, with no pipe, record or broker.
func goLoop(t rig.T, plugin string) time.Duration {
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	rig.Check(t, err)
	defer null.Close()
	calls := slices.Concat([]string{"prepare", "update-list"}, slices.Repeat([]string{"install"}, updated), []string{"finalize", "list"})
	attributes, began := &syscall.ProcAttr{Env: pluginEnv, Files: []uintptr{null.Fd(), null.Fd(), null.Fd()}}, time.Now()
	for _, verb := range calls {
		pid, err := syscall.ForkExec(plugin, []string{plugin, verb}, attributes)
		rig.Check(t, err)
		_, err = syscall.Wait4(pid, nil, 0, nil)
		rig.Check(t, err)
	}
	return time.Since(began)
}

func quiet(r *report) {
	const watched = 5 * time.Minute // several keep-alives, and two of the runtime's periodic collections
	f, broker := newComparison(r, false), rig.NewBroker(r)
	broker.Start()
	floor := startBaseline(r, plainBaseline(r, "host"), broker)
	for _, c := range f.all {
		c.update(r)
	}
	time.Sleep(15 * time.Second) // a thread that ends takes its count with it, and idle ones end
	ours, wakeUps := f.all[0], map[*rig.Process]int64{floor: floor.WakeUps()}
	for _, c := range f.all {
		wakeUps[c.Process] = c.WakeUps()
	}
	before := ours.Written()
	time.Sleep(watched)
	woken := f.row(fmt.Sprint("wake-ups in ", watched), 1, whole, 0, func(c *subject) int64 { return c.WakeUps() - wakeUps[c.Process] })
	least := floor.WakeUps() - wakeUps[floor]
	r.check("  beside the baseline's "+whole(least), ratio(woken, least), "only for keep-alive, so at most 1.1x", woken*10 <= least*11)
	written := ours.Written() - before
	r.check("bytes written meanwhile", whole(written), "none", written == 0)
}

func writes(r *report) {
	f := newComparison(r, true)
	for _, work := range []struct {
		name string
		do   func(*subject, rig.T) time.Duration
	}{{"a list", (*subject).list}, {"an update", (*subject).update}} {
		cost := func(what string, count func(*subject) int64) {
			f.row(what+" for "+work.name, 5, whole, 0, func(c *subject) int64 {
				before := count(c)
				work.do(c, r)
				time.Sleep(200 * time.Millisecond) // for what follows the clearing
				return count(c) - before
			})
		}
		cost("bytes written", (*subject).Written)
		cost("fsyncs", func(c *subject) int64 {
			return int64(len(slices.DeleteFunc(slices.Clone(c.trace.Steps()), func(s rig.Step) bool { return s.Call != rig.Fsync })))
		})
	}
}
