package proc

import (
	"io"
	"os"
	"slices"
	"sync"
	"syscall"
)

// outputs holds the agent's end of each pipe that a program may still write to.
var outputs descriptors

type descriptors struct {
	mu  sync.Mutex
	fds []int
}

func (d *descriptors) add(fd int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fds = append(d.fds, fd)
}

func (d *descriptors) remove(fd int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.fds = slices.DeleteFunc(d.fds, func(open int) bool { return open == fd })
}

// discard takes over a pipe that has outlived its program. A daemon may hold the
// other end for ever, and would die of SIGPIPE if nobody read it.
func (d *descriptors) discard(fd int) {
	_ = syscall.SetNonblock(fd, true) // so that no thread waits in it
	pipe := os.NewFile(uintptr(fd), "output")
	_, _ = io.Copy(io.Discard, struct{ io.Reader }{pipe})
	d.remove(fd)
	pipe.Close()
}

// Detach is called just before the agent exits or execs. It hands each open
// pipe to a cat, so that a package manager that is still at work can finish
// rather than die of SIGPIPE at its next line of output.
func Detach() {
	outputs.mu.Lock()
	defer outputs.mu.Unlock()
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return
	}
	defer null.Close()
	for _, fd := range outputs.fds {
		// Without a cat, nothing more can be done.
		_ = syscall.SetNonblock(fd, false)
		_, _ = spawn(&Command{Path: "cat", Dir: "/"}, []uintptr{uintptr(fd), null.Fd(), null.Fd()})
	}
}
