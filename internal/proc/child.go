package proc

import (
	"cmp"
	"context"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"
	"unsafe"
)

const (
	// killDelay is how long a program has between SIGTERM and SIGKILL, and how long
	// it is then waited for: one that is stuck in the kernel is left behind.
	killDelay = 3 * time.Second
	// longestNap is how long a cancellation can go unnoticed.
	longestNap = 100 * time.Millisecond
	// briefNap is waited without telling the runtime, as if it were work. To hand the
	// processor to another thread and get it back costs a tenth of a quick call.
	briefNap = 4 * time.Millisecond
	// maxPipe is the most that a pipe can hold, by Linux's default limit.
	maxPipe = 1 << 20

	pollIn, pollOut = 0x1, 0x4
	closed          = -1 // poll passes over it
)

// pidfdOpen is the call's number on every CPU. It is a variable so that a test can play a kernel before 5.3.
var pidfdOpen uintptr = 434

// The descriptors of a child, by their place in child.fds.
const (
	stdin = iota
	stdout
	stderr
	pidfd
)

// pollFD is the kernel's struct pollfd.
type pollFD struct {
	fd               int32
	wanted, happened int16
}

// child is a running program. Its caller's goroutine serves it alone, in one
// poll. os/exec takes three more, whose wake-ups cost a sixth of a quick call.
type child struct {
	pid     int
	fds     [4]pollFD
	input   []byte // what is yet to be written
	outputs [3]io.Writer
	buf     []byte

	ended  bool
	status syscall.WaitStatus
	lost   error // if the status could not be had
}

func (ch *child) start(c *Command) (err error) {
	ch.fds = [4]pollFD{{closed, pollOut, 0}, {closed, pollIn, 0}, {closed, pollIn, 0}, {closed, pollIn, 0}}
	theirs := make([]uintptr, 0, 3)
	for i := stdin; i <= stderr && err == nil; i++ {
		var fd int
		if fd, err = ch.connect(i, c.Stdin != nil); err == nil {
			theirs = append(theirs, uintptr(fd))
		}
	}
	if err == nil {
		ch.pid, err = spawn(c, theirs)
	}
	for _, fd := range theirs {
		_ = syscall.Close(int(fd))
	}
	if err != nil {
		for i := range ch.fds {
			ch.close(i)
		}
		return err
	}
	if fd, _, errno := syscall.RawSyscall(pidfdOpen, uintptr(ch.pid), 0, 0); errno == 0 {
		ch.fds[pidfd].fd = int32(fd)
	}
	ch.input = c.Stdin
	return nil
}

// connect opens one standard stream, keeps the agent's end, and returns the program's.
func (ch *child) connect(stream int, hasInput bool) (theirs int, err error) {
	if stream == stdin && !hasInput {
		return syscall.Open(os.DevNull, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	}
	var ends [2]int
	if err := syscall.Pipe2(ends[:], syscall.O_CLOEXEC); err != nil {
		return closed, err
	}
	if stream != stdin {
		ch.fds[stream].fd = int32(ends[0])
		outputs.add(ends[0])
		return ends[1], nil
	}
	ch.fds[stdin].fd = int32(ends[1])
	_ = syscall.SetNonblock(ends[1], true) // it cannot fail on a new pipe
	return ends[0], nil
}

func spawn(c *Command, streams []uintptr) (pid int, err error) {
	path := c.Path
	if !strings.Contains(path, "/") {
		if path, err = exec.LookPath(path); err != nil {
			return 0, err
		}
	}
	env := Environ()
	for _, entry := range c.Env {
		name := entry[:strings.IndexByte(entry, '=')+1]
		env = append(slices.DeleteFunc(env, func(old string) bool { return name != "" && strings.HasPrefix(old, name) }), entry)
	}
	return syscall.ForkExec(path, append([]string{c.Path}, c.Args...), &syscall.ProcAttr{
		Dir: workDir(c.Dir), Env: env, Files: streams,
		// In a session of its own, it is spared the signals that are aimed at the
		// agent's group, and cannot stop to ask a question on the terminal.
		Sys: &syscall.SysProcAttr{Setsid: true},
	})
}

func workDir(chosen string) string {
	dir := cmp.Or(chosen, os.TempDir())
	if chosen == "" && syscall.Access(dir, syscall.F_OK) != nil {
		return "/"
	}
	return dir
}

// wait returns when the program has ended and its output is read. It reports
// whether the program had to be stopped.
func (ch *child) wait(ctx context.Context) (stopped bool) {
	if ch.serve(func() bool { return ctx.Err() == nil }); !ch.ended {
		stopped = true
		for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
			_ = syscall.Kill(-ch.pid, signal) // the group may be gone
			sent := time.Now()
			ch.serve(func() bool { return time.Since(sent) < killDelay })
		}
	}
	if pid := ch.pid; !ch.ended {
		go func() { _, _ = syscall.Wait4(pid, nil, 0, nil) }() // so that it leaves no zombie
	}
	ch.close(stdin)
	ch.close(pidfd)
	for pending := 2 * maxPipe; pending > 0; {
		n := ch.pump(0)
		if pending -= n; n == 0 {
			break
		}
	}
	for _, output := range ch.fds[stdout : stderr+1] {
		if output.fd != closed {
			go outputs.discard(int(output.fd))
		}
	}
	return stopped
}

// serve moves input and output until the program ends, or patience does.
func (ch *child) serve(patient func() bool) {
	for nap := briefNap; !ch.ended && patient(); nap = min(2*nap, longestNap) {
		open := ch.fds[stdout].fd
		ch.pump(nap)
		if ch.fds[pidfd].fd == closed && ch.fds[stdout].fd != open {
			nap = 100 * time.Microsecond // nothing will tell of the end, but it is likely to be near
		}
		pid, err := syscall.Wait4(ch.pid, &ch.status, syscall.WNOHANG, nil)
		ch.ended, ch.lost = pid != 0, err
	}
}

// pump waits for a descriptor, serves those that are ready, and returns how much output there was.
func (ch *child) pump(timeout time.Duration) (read int) {
	if !ch.poll(timeout) {
		return 0
	}
	if ch.fds[stdin].happened != 0 {
		n, err := syscall.Write(int(ch.fds[stdin].fd), ch.input)
		// A program may leave its input unread.
		if ch.input = ch.input[max(n, 0):]; len(ch.input) == 0 || err != nil && !again(err) {
			ch.close(stdin)
		}
	}
	for i := stdout; i <= stderr; i++ {
		if ch.fds[i].happened == 0 {
			continue
		}
		if n, err := syscall.Read(int(ch.fds[i].fd), ch.buf); n > 0 {
			_, _ = ch.outputs[i].Write(ch.buf[:n]) // the writers of this package do not fail
			read += n
		} else if !again(err) {
			ch.close(i)
		}
	}
	return read
}

// poll reports whether a descriptor is ready. A signal is told of only if none is.
func (ch *child) poll(timeout time.Duration) bool {
	limit, count := syscall.NsecToTimespec(int64(timeout)), uintptr(len(ch.fds))
	var ready uintptr
	var errno syscall.Errno
	if timeout <= briefNap {
		ready, _, errno = syscall.RawSyscall6(syscall.SYS_PPOLL, uintptr(unsafe.Pointer(&ch.fds)), count, uintptr(unsafe.Pointer(&limit)), 0, 0, 0)
	} else {
		ready, _, errno = syscall.Syscall6(syscall.SYS_PPOLL, uintptr(unsafe.Pointer(&ch.fds)), count, uintptr(unsafe.Pointer(&limit)), 0, 0, 0)
	}
	return ready > 0 && errno == 0
}

func again(err error) bool {
	errno, ok := err.(syscall.Errno) //nolint:errorlint // a system call wraps nothing
	return ok && (errno == syscall.EAGAIN || errno == syscall.EINTR)
}

func (ch *child) close(i int) {
	if fd := int(ch.fds[i].fd); fd != closed {
		outputs.remove(fd)
		_ = syscall.Close(fd)
		ch.fds[i].fd = closed
	}
}
