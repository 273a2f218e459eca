package proc

import (
	"context"
	"fmt"
	"os"
	"time"

	"sm-agent/internal/logx"
)

// HasOrphans reports whether an earlier agent had left a call running when the journal was opened.
func (j *Journal) HasOrphans() bool { return len(j.orphans) > 0 }

// WaitForOrphans returns when the calls of an earlier agent have ended, or ctx has.
// To kill a package manager does harm, so a call is only stopped at its own deadline.
func (j *Journal) WaitForOrphans(ctx context.Context) {
	for _, c := range j.orphans {
		logx.Warnf("waiting up to %v for a plugin call that an earlier agent left running", time.Duration(max(c.deadline-uptime(), 0))*time.Second)
		for c.running() && c.stopped == 0 && uptime() <= c.deadline {
			select {
			case <-time.After(4 * pollInterval):
			case <-ctx.Done():
				return
			}
		}
		// A process that is only known by its pipe may be the call's daemon, so it gets no signal.
		if c.pid != 0 && c.running() {
			logx.Warnf("stopping process group %d, a plugin call of an earlier agent that has run out of time", c.pid)
			c.recordStop()
			if stopGroup(ctx, c.pid); ctx.Err() != nil {
				return
			}
		}
		c.release()
	}
	j.orphans = nil
}

// running reports whether a call of an earlier agent is still at work. As in Run, a call
// ends with its first process, so a daemon that it has left behind does not count.
func (c *call) running() bool {
	if c.pid == 0 {
		return c.runningUnrecorded()
	}
	leader, exists := readProcess(c.pid)
	switch {
	case c.pid < 2, exists && leader.started != c.started: // another process has the id now
		return false
	case exists && !leader.zombie:
		return true
	case c.stopped == 0:
		return false
	}
	// The agent ended while it was stopping the group. A member from before then
	// proves that this is still the same group.
	for p := range processes() {
		if p.group == c.pid && !p.zombie && p.started <= c.stopped*ticksPerSecond {
			return true
		}
	}
	return false
}

// runningUnrecorded is for an agent that was killed just as it started the program.
// It looks for a session leader that has the call's pipe.
func (c *call) runningUnrecorded() bool {
	for p := range processes() {
		if p.pid == p.session {
			if target, _ := os.Readlink(fmt.Sprintf("/proc/%d/fd/2", p.pid)); target == fmt.Sprintf("pipe:[%d]", c.stderr) {
				return true
			}
		}
	}
	return false
}
