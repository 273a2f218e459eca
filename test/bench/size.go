package main

import (
	"os"

	"sm-agent/test/rig"
)

func size(r *report) {
	for _, target := range rig.Targets {
		full := rig.FileSize(r, rig.Release(r, target))
		if target == "amd64" {
			r.note(target, mib(full))
			continue
		}
		r.check(target, mib(full), "at most "+mib(rig.MaxFullSize), full <= rig.MaxFullSize)
		small := rig.FileSize(r, rig.Tagged(r, target, rig.SmallTags))
		r.check(target+" with only tedge/commands", mib(small), "at most "+mib(rig.MaxSmallSize), small <= rig.MaxSmallSize)
		r.note(target+" with only tedge/commands and executable plugins", mib(rig.FileSize(r, rig.Tagged(r, target, rig.PluginOnlyTags))))
	}
	r.note("armv7 with only the socket", mib(rig.FileSize(r, rig.Tagged(r, "armv7", "no_tedge,"+rig.SmallTags))))
	if peer := os.Getenv("TEDGE"); peer != "" {
		r.note("tedge, for this machine", mib(rig.FileSize(r, peer)))
	}
	agent := rig.FileSize(r, rig.Release(r, "armv7"))
	plain, tuned := rig.FileSize(r, plainBaseline(r, "armv7")), rig.FileSize(r, tunedBaseline(r, "armv7"))
	r.note("armv7 baseline", mib(plain)+", agent "+ratio(agent, plain))
	r.note("armv7 baseline with the agent's flags", mib(tuned)+", agent "+ratio(agent, tuned))
}
