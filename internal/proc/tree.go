package proc

import (
	"bytes"
	"os"
	"strconv"
	"syscall"
	"time"
)

// descendants returns the processes below pid, each after its parent. A daemon
// that has detached itself has another parent, and is not among them.
func descendants(pid int) []process {
	children := map[int][]process{}
	for p := range processes() {
		children[p.parent] = append(children[p.parent], p)
	}
	all := children[pid]
	delete(children, pid)
	for i := 0; i < len(all); i++ {
		all = append(all, children[all[i].pid]...)
		delete(children, all[i].pid)
	}
	return all
}

// KillScript is for Command.Interrupt. It kills the first process below pid that has a value for the
// environment variable, with all below it, if it has run for minAge. It returns how long that has run.
func KillScript(pid int, variable string, minAge time.Duration) (age time.Duration, found bool) {
	for _, p := range descendants(pid) {
		environment, _ := os.ReadFile("/proc/" + strconv.Itoa(p.pid) + "/environ") // the process may be gone
		_, value, _ := bytes.Cut(append([]byte{0}, environment...), []byte("\x00"+variable+"="))
		if len(value) == 0 || value[0] == 0 {
			continue
		}
		if age = ageOf(p); age >= minAge {
			// The script goes first, or it would go on once its command has been killed.
			for _, victim := range append([]process{p}, descendants(p.pid)...) {
				_ = syscall.Kill(victim.pid, syscall.SIGKILL) // it may be gone
			}
		}
		return age, true
	}
	return 0, false
}

func ageOf(p process) time.Duration {
	content, _ := os.ReadFile("/proc/uptime") // without it the age is 0
	seconds, _, _ := bytes.Cut(content, []byte{' '})
	now, _ := time.ParseDuration(string(seconds) + "s")
	return max(now-time.Duration(p.started)*time.Second/ticksPerSecond, 0)
}
