package main

import (
	"os/exec"
	"slices"
	"time"

	"sm-agent/test/rig"
)

// idleDelay is how long a process is left alone before it counts as idle.
const idleDelay = 2 * time.Second

// idle takes the median of several copies, since resident memory varies by a few
// percent from one start to the next.
func idle(r *report) {
	const copies = 5
	plainBinary, tunedBinary := plainBaseline(r, "host"), tunedBaseline(r, "host")
	var agents, plains, tuneds []*rig.Process
	for range copies {
		d := rig.NewDevice(r)
		d.Agent.Plugin("pkg", rig.Numbered(500)...)
		d.Start()
		agents = append(agents, d.Agent.Process)
		plains = append(plains, startBaseline(r, plainBinary, d.Broker))
		tuneds = append(tuneds, startBaseline(r, tunedBinary, d.Broker))
	}
	time.Sleep(idleDelay)
	agent, plain, tuned := median(agents, "VmRSS"), median(plains, "VmRSS"), median(tuneds, "VmRSS")
	r.note("baseline", mib(plain)+", anonymous "+mib(median(plains, "RssAnon")))
	r.note("baseline with the agent's flags", mib(tuned)+", agent "+ratio(agent, tuned))
	r.check("agent", mib(agent)+", "+ratio(agent, plain), "at most 1.3x the baseline", agent*100 <= plain*130)
	anonymous := median(agents, "RssAnon")
	r.check("anonymous", mib(anonymous), "at most 1.5 MiB", anonymous <= 1536<<10)
}

func startBaseline(t rig.T, binary string, broker *rig.Broker, env ...string) *rig.Process {
	cmd := exec.Command(binary, broker.URL())
	cmd.Env = append([]string{}, env...) // not nil: paho would follow a proxy variable
	p := rig.Spawn(t, cmd, rig.Dir(t)+"/log")
	p.WaitLog("subscribed")
	return p
}

func median(processes []*rig.Process, field string) int64 {
	var figures []int64
	for _, p := range processes {
		figures = append(figures, p.Memory(field))
	}
	slices.Sort(figures)
	return figures[len(figures)/2]
}
