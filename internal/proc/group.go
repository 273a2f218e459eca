package proc

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	// killDelay is how long a process group has between SIGTERM and SIGKILL, and how long
	// it is then waited for. A process that is stuck in the kernel is left behind.
	killDelay = 3 * time.Second
	// pollInterval is how often a process that is not the agent's child is checked.
	pollInterval = 50 * time.Millisecond
)

// stopGroup ends a process group, and those that its leader's descendants are in: apt starts
// dpkg in a session of its own. Every member gets the whole grace period, even if the
// leader exits at once, as a shell does. It gives up when ctx ends.
func stopGroup(ctx context.Context, group int) {
	groups := []int{group}
	for _, p := range descendants(group) {
		if p.group > 1 && !slices.Contains(groups, p.group) {
			groups = append(groups, p.group)
		}
	}
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		for _, group := range groups {
			_ = syscall.Kill(-group, signal) // the group may be gone
		}
		for sent := time.Now(); time.Since(sent) < killDelay; {
			if time.Sleep(pollInterval); ctx.Err() != nil || !slices.ContainsFunc(groups, groupRuns) {
				return
			}
		}
	}
}

// groupRuns reports whether a process group has a member that is not a zombie.
// Zombies can stay for ever, in a container whose init does not reap them.
func groupRuns(group int) bool {
	if errors.Is(syscall.Kill(-group, 0), syscall.ESRCH) {
		return false
	}
	zombies := false
	for p := range processes() {
		if p.group == group && !p.zombie {
			return true
		}
		zombies = zombies || p.group == group
	}
	return !zombies // otherwise its members are hidden from this user
}

// process is what /proc/PID/stat says.
type process struct {
	pid, parent, group, session int
	zombie                      bool
	// started is in ticks since the boot. With the pid, it identifies a process.
	started int64
}

// ticksPerSecond is the kernel's USER_HZ.
const ticksPerSecond = 100

func readProcess(pid int) (p process, exists bool) {
	stat, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/stat") // the process may be gone
	// The fields follow the name, which may itself hold spaces and brackets.
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(fields) < 20 {
		return p, false
	}
	// A process whose main thread has ended shows as a zombie while other threads run.
	p = process{pid: pid, zombie: fields[0] == "Z" && fields[17] == "1"}
	p.parent, _ = strconv.Atoi(fields[1])
	p.group, _ = strconv.Atoi(fields[2])
	p.session, _ = strconv.Atoi(fields[3])
	p.started, _ = strconv.ParseInt(fields[19], 10, 64)
	return p, true
}

func processes() iter.Seq[process] {
	return func(yield func(process) bool) {
		entries, _ := os.ReadDir("/proc") // without /proc there are none to see
		for _, entry := range entries {
			if pid, err := strconv.Atoi(entry.Name()); err == nil {
				if p, exists := readProcess(pid); exists && !yield(p) {
					return
				}
			}
		}
	}
}
