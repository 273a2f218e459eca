package proc

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"
)

// maxPipe is the most that a pipe can hold, by Linux's default limit.
const maxPipe = 1 << 20

var buffers = sync.Pool{New: func() any { return new([8 << 10]byte) }}

// open holds the pipes that a program may still write to.
var open struct {
	sync.Mutex
	files map[*os.File]struct{}
}

// pipe carries one output of a program.
type pipe struct {
	file   *os.File
	copied chan struct{}
}

// copyPipe copies file to out until finish is called. A daemon that the program
// started may hold the other end for ever: it is not waited for, and what it
// writes later is read and dropped, so that it does not die of SIGPIPE.
func copyPipe(file *os.File, out io.Writer) *pipe {
	p := &pipe{file: file, copied: make(chan struct{})}
	open.Lock()
	if open.files == nil {
		open.files = map[*os.File]struct{}{}
	}
	open.files[file] = struct{}{}
	open.Unlock()

	go func() {
		buf := buffers.Get().(*[8 << 10]byte)
		defer buffers.Put(buf)
		err := p.copy(out, buf[:])
		if errors.Is(err, os.ErrDeadlineExceeded) {
			_ = file.SetReadDeadline(time.Time{}) // it was set just now, so it can be
			p.copyPending(out, buf[:])
		}
		close(p.copied)
		_ = p.copy(io.Discard, buf[:]) // ends with EOF

		open.Lock()
		delete(open.files, file)
		file.Close()
		open.Unlock()
	}()
	return p
}

func (p *pipe) copy(out io.Writer, buf []byte) error {
	for {
		n, err := p.file.Read(buf)
		if err != nil {
			return err
		}
		_, _ = out.Write(buf[:n]) // the writers of this package do not fail
	}
}

// copyPending copies what is in the pipe now, without waiting for more.
func (p *pipe) copyPending(out io.Writer, buf []byte) {
	raw, err := p.file.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		for total := 0; total < maxPipe; {
			n, _ := syscall.Read(int(fd), buf)
			if n <= 0 {
				return
			}
			_, _ = out.Write(buf[:n])
			total += n
		}
	})
}

// finish returns once all that was written so far has been copied.
func (p *pipe) finish() {
	_ = p.file.SetReadDeadline(time.Now()) // fails if the pipe has ended already
	<-p.copied
}

// Detach is called just before the agent exits or execs. It hands each open
// pipe to a cat, so that a package manager that is still at work can finish
// rather than die of SIGPIPE at its next line of output.
func Detach() {
	open.Lock()
	defer open.Unlock()
	for file := range open.files {
		file.Fd() // puts the pipe in blocking mode, which cat expects
		cat := exec.Command("cat")
		cat.Stdin, cat.Env, cat.Dir = file, Environ(), "/"
		cat.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
		_ = cat.Start() // without a cat, nothing more can be done
	}
}
