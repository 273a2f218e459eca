package cli

import (
	"os"
	"runtime/debug"
	"time"
)

// restAfter is how long after an operation its memory goes back to the system.
const restAfter = 2 * time.Second

// tuneMemory trades a little processor time for a small heap. The runtime's own
// variables still have the last word.
func tuneMemory() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(25)
	}
	if os.Getenv("GOMEMLIMIT") == "" {
		// Only the largest requests reach this. Freed pages then go back at once.
		debug.SetMemoryLimit(14 << 20)
	}
}

func releaseMemory() { debug.FreeOSMemory() }
