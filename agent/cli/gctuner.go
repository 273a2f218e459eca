package cli

import (
	"os"
	"runtime"
	"runtime/debug"
	"time"

	"sm-agent/proto"
)

const (
	// startGCPercent lets the agent start without a collection. The first collection
	// makes the runtime build tables that are larger than the garbage of a start.
	startGCPercent = 50
	// workGCPercent applies from the first operation on.
	workGCPercent = 10
	// memoryLimit is reached only by the largest requests. Freed pages then go back to the system at once.
	memoryLimit = 14 << 20
	// releaseDelay is how long after an operation its memory goes back to the system.
	releaseDelay = 2 * time.Second
)

// gcTuner keeps the heap small. It leaves the collector's settings alone when
// GOGC or GOMEMLIMIT is set.
type gcTuner struct {
	enabled bool
	release *time.Timer
}

func newGCTuner() *gcTuner {
	g := &gcTuner{enabled: os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == ""}
	g.release = time.AfterFunc(releaseDelay, releaseMemory)
	g.release.Stop()
	if g.enabled {
		debug.SetMemoryLimit(memoryLimit)
		debug.SetGCPercent(startGCPercent)
	}
	return g
}

func (g *gcTuner) observe(e proto.Event) {
	switch e.Type {
	case proto.OperationExecuting:
		if g.enabled {
			debug.SetGCPercent(workGCPercent)
		}
	case proto.OperationSucceeded, proto.OperationFailed, proto.WindowWaiting:
		g.release.Reset(releaseDelay)
	}
}

func releaseMemory() {
	runtime.GC() // it takes two collections to empty a sync.Pool
	debug.FreeOSMemory()
}
