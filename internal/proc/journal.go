package proc

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"sm-agent/internal/logx"
)

// The journal has a line of fixed size for each call that runs at the same time.
const lineSize, journalSize = 128, 4096

// activeJournal is where Run records its calls. Without one it records nothing.
var activeJournal atomic.Pointer[Journal]

// Journal is a file that names the running calls that may change the device, so that
// the next agent can wait for those that outlive this one.
//
// The file is never synced, since a power cut also ends the calls. It is overwritten
// in place, which needs no free space. A line is not cleared when its call ends:
// the process that it names is then gone.
type Journal struct {
	path, bootID string
	// timeout is given to a call that has no deadline.
	timeout time.Duration
	warn    sync.Once

	mu      sync.Mutex
	inUse   []bool // for each line
	orphans []*call
}

// call is a line of the journal. Its times are seconds since the boot, because the
// time of day can jump.
type call struct {
	journal *Journal
	line    int

	// pid is 0 until the program has started. Until then it is known by stderr,
	// the inode of the pipe that it will write to.
	pid     int
	started int64 // as in process
	stderr  uint64
	// stopped is when its group was told to stop, or 0.
	deadline, stopped int64
}

const callFormat = "%s %d %d %d %d %d"

// OpenJournal reads the calls that an earlier agent has left running, and makes
// Run record its calls at path. Only one process may use a path at a time.
func OpenJournal(path string, timeout time.Duration) *Journal {
	bootID, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	j := &Journal{path: path, bootID: string(bytes.TrimSpace(bootID)), timeout: timeout}
	if err != nil {
		j.fail(err)
		return j
	}
	if info, err := os.Lstat(path); err == nil && (!info.Mode().IsRegular() || info.Size() > 16*journalSize) {
		_ = os.RemoveAll(path) // if it stays, the write below reports it
	}
	content, _ := os.ReadFile(path) // there is none at the first start
	for line := range slices.Chunk(content, lineSize) {
		c, boot := &call{journal: j, line: len(j.inUse)}, ""
		_, err := fmt.Sscanf(string(line), callFormat, &boot, &c.pid, &c.started, &c.stderr, &c.deadline, &c.stopped)
		orphan := err == nil && boot == j.bootID && c.running()
		if j.inUse = append(j.inUse, orphan); orphan {
			j.orphans = append(j.orphans, c)
		}
	}
	if len(content) < journalSize { // take the space now, in case the disk fills up
		j.write(bytes.Repeat([]byte{'\n'}, journalSize-len(content)), len(content))
	}
	activeJournal.Store(j)
	return j
}

func (j *Journal) write(data []byte, offset int) {
	f, err := os.OpenFile(j.path, os.O_WRONLY|os.O_CREATE|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0o600)
	if err == nil {
		_, err = f.WriteAt(data, int64(offset))
		f.Close()
	}
	if err != nil {
		j.fail(err)
	}
}

// fail only warns: it is better to change the device unrecorded than to refuse the fix for a full disk.
func (j *Journal) fail(err error) {
	j.warn.Do(func() {
		logx.Warnf("plugin calls cannot be recorded, so the next start may not wait for one that is still running: %v", err)
	})
}

// recordCall records a program that is about to start. It returns nil if there is no
// journal, and the methods of a nil call do nothing.
func recordCall(ctx context.Context, stderr *os.File) *call {
	j := activeJournal.Load()
	if j == nil {
		return nil
	}
	timeout := j.timeout
	if deadline, ok := ctx.Deadline(); ok {
		timeout = time.Until(deadline)
	}
	c := &call{journal: j, deadline: uptime() + int64(math.Ceil(timeout.Seconds()))}
	if info, err := stderr.Stat(); err == nil {
		c.stderr = info.Sys().(*syscall.Stat_t).Ino
	}
	j.mu.Lock()
	if c.line = slices.Index(j.inUse, false); c.line < 0 {
		c.line, j.inUse = len(j.inUse), append(j.inUse, true)
	}
	j.inUse[c.line] = true
	j.mu.Unlock()
	c.save()
	return c
}

func (c *call) recordStart(pid int) {
	if c != nil {
		p, _ := readProcess(pid) // it is not reaped yet
		c.pid, c.started = pid, p.started
		c.save()
	}
}

func (c *call) recordStop() {
	if c != nil && c.stopped == 0 {
		c.stopped = uptime()
		c.save()
	}
}

// release lets another call use the line.
func (c *call) release() {
	if c != nil {
		c.journal.mu.Lock()
		defer c.journal.mu.Unlock()
		c.journal.inUse[c.line] = false
	}
}

func (c *call) save() {
	line := fmt.Sprintf(callFormat, c.journal.bootID, c.pid, c.started, c.stderr, c.deadline, c.stopped)
	c.journal.write([]byte(line+strings.Repeat(" ", max(lineSize-1-len(line), 0))+"\n"), c.line*lineSize)
}

// uptime returns the seconds since the boot, rounded up.
func uptime() int64 {
	var info syscall.Sysinfo_t
	_ = syscall.Sysinfo(&info) // it only fails for a bad address
	return int64(info.Uptime)  //nolint:unconvert // it has 32 bits on ARM
}
