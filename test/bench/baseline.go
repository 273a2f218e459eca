package main

import (
	"slices"

	"sm-agent/test/rig"
)

var goEnv = map[string][]string{
	"armv6": {"GOARCH=arm", "GOARM=6"},
	"armv7": {"GOARCH=arm", "GOARM=7"},
	"arm64": {"GOARCH=arm64"},
	"amd64": {"GOARCH=amd64"},
}

// plainBaseline is the baseline as anyone would build it. The targets refer to this one.
func plainBaseline(t rig.T, target string) string {
	dir := rig.Source(t) + "/test/bench/baseline"
	return rig.Build(t, "baseline-plain-"+target, func(output string) []string {
		return slices.Concat([]string{"env", "CGO_ENABLED=0"}, goEnv[target],
			[]string{"go", "-C", dir, "build", "-trimpath", "-ldflags=-s -w", "-o", output})
	})
}

// tunedBaseline has the agent's release flags, and so shows what the agent's own code costs.
func tunedBaseline(t rig.T, target string) string {
	source := rig.Source(t)
	return rig.Build(t, "baseline-tuned-"+target, func(output string) []string {
		return []string{source + "/scripts/build.sh", output, target, source + "/test/bench/baseline"}
	})
}
