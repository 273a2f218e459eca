package cli

import (
	"os"
	"runtime"
	"runtime/debug"
	"sync"
	"time"

	"sm-agent/proto"
)

const (
	// restAfter is how long after an operation its memory goes back to the system.
	restAfter = 2 * time.Second
	// memoryLimit is reached only by the largest requests. Freed pages then go back at once.
	memoryLimit = 14 << 20
	// restingRoom lets about 1 MiB of garbage gather in an idle agent. The runtime keeps the other free.
	restingRoom = 2 << 20
)

// gardener trades a little processor time for a small heap. It stands aside if
// one of the runtime's own variables is set.
type gardener struct {
	off   bool
	timer *time.Timer

	mu      sync.Mutex
	working bool
	// rests counts the calls of rest, each of which outdates the alarm of the one before.
	rests int
}

// newGardener leaves room for a start to need no collection. The first one makes
// the runtime build more tables than a start leaves garbage.
func newGardener() *gardener {
	g := &gardener{off: os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != ""}
	g.timer = time.AfterFunc(restAfter, g.rest)
	g.timer.Stop()
	g.collect(50, memoryLimit)
	return g
}

func (g *gardener) observe(e proto.Event) {
	switch e.Type {
	case proto.OperationSucceeded, proto.OperationFailed, proto.WindowWaiting:
		g.timer.Reset(restAfter)
	case proto.OperationExecuting:
		g.mu.Lock()
		defer g.mu.Unlock()
		g.workLocked()
	}
}

func (g *gardener) workLocked() {
	if !g.working {
		g.working = true
		g.collect(25, memoryLimit)
	}
}

// rest gives memory back. The runtime would then wake every two minutes to
// collect, so it is left with a limit alone, until garbage first reaches that.
func (g *gardener) rest() {
	g.mu.Lock()
	g.rests++
	g.mu.Unlock()
	runtime.GC() // a pool lets go only at the second
	debug.FreeOSMemory()
	var now runtime.MemStats
	runtime.ReadMemStats(&now)

	g.mu.Lock()
	defer g.mu.Unlock()
	if g.working = false; !g.off {
		g.collect(-1, int64(now.Sys-now.HeapReleased)+restingRoom)
		runtime.AddCleanup(new([32]byte), g.alarm, g.rests)
	}
}

// alarm is called after the first collection that follows a rest.
func (g *gardener) alarm(rest int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if rest == g.rests && !g.working {
		g.workLocked()
		g.timer.Reset(restAfter)
	}
}

func (g *gardener) collect(percent int, limit int64) {
	if !g.off {
		debug.SetMemoryLimit(limit)
		debug.SetGCPercent(percent)
	}
}

// The main stack gets its size while it is still shallow. Each later growth would
// read the binary's tables for every function on it, and so bring them into memory.
func init() { growStack(0) }

//go:noinline
func growStack(at int) byte {
	var room [20 << 10]byte
	room[at] = 1
	return room[len(room)-1-at]
}
