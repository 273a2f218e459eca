package main

import (
	"os"

	"sm-agent/test/rig"
)

func size(r *report) {
	bytes := func(path string) int64 {
		info, err := os.Stat(path)
		rig.Check(r, err)
		return info.Size()
	}
	for _, target := range rig.Targets {
		if n := bytes(rig.Release(r, target)); target == "amd64" {
			r.note(target, mib(n))
		} else {
			r.judge(target, mib(n), "at most 7 MiB", n <= 7<<20)
		}
	}
	agent, plain, tuned := bytes(rig.Release(r, "armv7")), bytes(plainBaseline(r, "armv7")), bytes(tunedBaseline(r, "armv7"))
	r.note("armv7 baseline", mib(plain)+", agent "+ratio(agent, plain))
	r.note("armv7 baseline with the agent's flags", mib(tuned)+", agent "+ratio(agent, tuned))
}
