package main

import (
	"fmt"
	"os"
	"strconv"
	"time"

	"sm-agent/test/rig"
)

// steady goes on to as many operations as OPERATIONS says, in powers of ten. Every tenth is an update.
func steady(r *report) {
	most, _ := strconv.Atoi(os.Getenv("OPERATIONS")) // without it there are 1,000
	d := rig.NewDevice(r)
	quickPlugin(r, d.Agent.PluginDir, listed)
	d.Start()
	baseline := startBaseline(r, plainBaseline(r, "host"), d.Broker)
	time.Sleep(idleDelay)
	floor := baseline.Memory("VmRSS")
	var first int64
	for done, goal := 0, 1000; goal <= max(most, 1000); goal *= 10 {
		for ; done < goal; done++ {
			if d.Forget(); done%10 == 0 {
				d.Update(done, rig.Installs("pkg", "a=1"))
			} else {
				d.List()
			}
		}
		time.Sleep(2 * idleDelay)
		rss, anonymous := d.Agent.Memory("VmRSS"), d.Agent.Memory("RssAnon")
		if first == 0 {
			first = anonymous
			r.note("RSS after 1,000", mib(rss)+", "+ratio(rss, floor)+" the idle baseline")
			r.check("anonymous", mib(anonymous), "at most 2.5 MiB", anonymous <= 2560<<10)
			r.note("the baseline after 1,000, with GOGC=25", ratio(busyBaseline(r, d), floor))
		} else {
			r.check(fmt.Sprint("anonymous after ", goal), mib(anonymous), "flat, within 0.25 MiB", anonymous <= first+256<<10)
		}
	}
}

// busyBaseline is what Go's runtime takes once it has collected: the baseline's
// memory after 1,000 messages, with the agent's settings for the runtime.
func busyBaseline(t rig.T, d *rig.Device) int64 {
	p := startBaseline(t, plainBaseline(t, "host"), d.Broker, "GOGC=25", "GOMAXPROCS=1")
	for range 1000 {
		d.Publish("baseline", "{}")
	}
	time.Sleep(3 * idleDelay)
	return p.Memory("VmRSS")
}

func lists(r *report) {
	var perModule []int64
	for _, modules := range []int{1000, 10_000, 100_000} {
		r.run(func(r *report) {
			d := rig.NewDevice(r)
			quickPlugin(r, d.Agent.PluginDir, modules)
			d.Start()
			d.Next(rig.Capabilities + rig.Sync)
			idle := d.Agent.Memory("VmRSS")
			var times []time.Duration
			var size int64
			for id := range 7 {
				began := time.Now()
				d.Send(rig.List, fmt.Sprintf(`{"id":%d}`, id))
				size = int64(len(d.Take("the list", func(m rig.Message) bool { return len(m.Payload) > modules }).Payload))
				times = append(times, time.Since(began))
				d.Forget()
			}
			added := d.Agent.Memory("VmHWM") - idle
			perModule = append(perModule, int64(middle(times))/int64(modules))
			r.note(fmt.Sprint(modules, " modules"), fmt.Sprintf("%s; peak %s over idle, for a response of %s", ms(int64(middle(times))), mib(added), mib(size)))
			if modules == 100_000 {
				r.check("  that peak / the response", ratio(added, size), "at most 3x", added <= 3*size)
			}
		})
	}
	if len(perModule) == 3 {
		r.check("time per module, 100,000 / 10,000", ratio(perModule[2], perModule[1]), "linear, at most 1.25x", perModule[2]*100 <= perModule[1]*125)
	}
}
