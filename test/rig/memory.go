package rig

import (
	"fmt"
	"slices"
	"sync"
)

// The CPUs that an agent can be capped on.
const (
	Host = "host"
	ARM  = "armv7"
)

// Cap makes each later start, and each command, a release build for cpu to which
// the kernel gives only allowance bytes more than an idle agent has. It returns
// the cap, to compare with VmData.
//
// The cap is RLIMIT_DATA, which needs neither root nor cgroups. It also counts
// what the Go runtime and the emulator map and never touch, so it is measured
// from an idle agent.
func (a *Agent) Cap(cpu string, allowance int64) int64 {
	a.t.Helper()
	limit := idleData(a.t, cpu) + allowance
	a.runOn(cpu)
	a.Program = slices.Concat([]string{"prlimit", fmt.Sprint("--data=", limit), "--core=0"}, a.Program)
	return limit
}

func (a *Agent) runOn(cpu string) {
	source := Source(a.t)
	a.Program = []string{Build(a.t, cpu+"/sm-agent", func(output string) []string {
		return []string{source + "/scripts/build.sh", output, cpu}
	})}
	if cpu == ARM {
		a.Program = slices.Concat([]string{"qemu-arm-static", "-cpu", "cortex-a7"}, a.Program)
	}
	// Each processor costs memory, so a large machine would have less of the allowance left.
	a.Env = append(a.Env, "GOMAXPROCS=2")
}

var (
	measuring sync.Mutex
	idle      = map[string]int64{}
)

func idleData(t T, cpu string) int64 {
	t.Helper()
	measuring.Lock()
	defer measuring.Unlock()
	if idle[cpu] == 0 {
		a := NewAgent(t)
		a.runOn(cpu)
		a.Serve()
		idle[cpu] = a.Memory("VmData")
		a.Stop()
	}
	return idle[cpu]
}
