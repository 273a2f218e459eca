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
	r.note("armv7 with only tedge/commands", mib(bytes(tagged(r, "no_te,no_draft,no_c8y,no_fleet"))))
	r.note("armv7 with only the socket", mib(bytes(tagged(r, "no_tedge,no_te,no_draft,no_c8y,no_fleet"))))
	if peer := os.Getenv("TEDGE"); peer != "" {
		r.note("tedge, for this machine", mib(bytes(peer)))
	}
	agent, plain, tuned := bytes(rig.Release(r, "armv7")), bytes(plainBaseline(r, "armv7")), bytes(tunedBaseline(r, "armv7"))
	r.note("armv7 baseline", mib(plain)+", agent "+ratio(agent, plain))
	r.note("armv7 baseline with the agent's flags", mib(tuned)+", agent "+ratio(agent, tuned))
}

func tagged(t rig.T, tags string) string {
	script := rig.Source(t) + "/scripts/build.sh"
	return rig.Build(t, tags, func(output string) []string { return []string{"env", "TAGS=" + tags, script, output, "armv7"} })
}
