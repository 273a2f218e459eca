package cli

import (
	"os"
	"runtime/debug"
	"sync"
	"time"

	"sm-agent/proto"
)

// restAfter is how long after an operation its memory goes back to the system.
const restAfter = 2 * time.Second

// gardener trades a little processor time for a small heap. The runtime's own
// variables still have the last word.
type gardener struct {
	first sync.Once
	rest  *time.Timer
}

// newGardener leaves room for a start to need no collection. The first one makes
// the runtime build more tables than a start leaves garbage.
func newGardener() *gardener {
	unless("GOGC", func() { debug.SetGCPercent(50) })
	// Only the largest requests reach this. Freed pages then go back at once.
	unless("GOMEMLIMIT", func() { debug.SetMemoryLimit(14 << 20) })
	g := &gardener{rest: time.AfterFunc(restAfter, debug.FreeOSMemory)}
	g.rest.Stop()
	return g
}

func (g *gardener) observe(e proto.Event) {
	switch e.Type {
	case proto.OperationSucceeded, proto.OperationFailed:
		g.rest.Reset(restAfter)
	case proto.OperationExecuting:
		g.first.Do(func() { unless("GOGC", func() { debug.SetGCPercent(25) }) })
	}
}

func unless(variable string, tune func()) {
	if os.Getenv(variable) == "" {
		tune()
	}
}
