package selfupdate

import (
	"os"
	"runtime"
	"syscall"
)

// The leading zero distinguishes the agent's own value from one that a user has set.
const procsVariable, oneProcessor = "GOMAXPROCS", "01"

// UseOneProcessor executes the program again in this process, with GOMAXPROCS=1.
// Each Go processor has its own cache of heap pages, about 300 KiB, and the
// plugins do the heavy work anyway. A call of runtime.GOMAXPROCS would come too
// late to save that memory. If the exec fails, the agent goes on as it is.
func UseOneProcessor() {
	switch value, set := os.LookupEnv(procsVariable); {
	case value == oneProcessor:
		_ = os.Unsetenv(procsVariable) // plugins must not inherit it
	case !set && runtime.GOMAXPROCS(0) > 1:
		if self, err := os.Executable(); err == nil {
			_ = syscall.Exec(self, os.Args, withOneProcessor(os.Environ()))
		}
	}
}

func withOneProcessor(environ []string) []string {
	if _, set := os.LookupEnv(procsVariable); set {
		return environ
	}
	return append(environ, procsVariable+"="+oneProcessor)
}
