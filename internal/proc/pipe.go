package proc

import (
	"io"
	"os"
	"sync"
	"syscall"
	"time"
)

// maxPipe is the most that a pipe can hold, by Linux's default limit.
const maxPipe = 1 << 20

var buffers = sync.Pool{New: func() any { return new([8 << 10]byte) }}

// openPipes holds each pipe that a program may still write to.
var openPipes = struct {
	sync.Mutex
	set map[*pipe]bool
}{set: map[*pipe]bool{}}

// pipe copies one output of a program. os/exec would either wait for a daemon that
// has inherited the pipe, or close the pipe and so kill the daemon with SIGPIPE.
type pipe struct {
	reader, writer *os.File
	copied         chan struct{}
}

// newPipe starts to copy. The caller closes the writer once the program has started.
func newPipe(to io.Writer) (*pipe, error) {
	reader, writer, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	p := &pipe{reader: reader, writer: writer, copied: make(chan struct{})}
	openPipes.Lock()
	defer openPipes.Unlock()
	openPipes.set[p] = true
	go p.copy(to)
	return p, nil
}

// finish returns when all that the program wrote before it ended has been copied.
func (p *pipe) finish() {
	_ = p.reader.SetReadDeadline(time.Now()) // it fails if the pipe has already ended
	<-p.copied
}

func (p *pipe) copy(to io.Writer) {
	defer close(p.copied)
	buf := buffers.Get().(*[8 << 10]byte)
	defer buffers.Put(buf)
	reader := struct{ io.Reader }{p.reader} // hides WriteTo, which would allocate a buffer
	if _, err := io.CopyBuffer(to, reader, buf[:]); err == nil || p.drain(to, buf[:]) {
		p.close()
		return
	}
	go func() { // a daemon has the pipe, and may write to it for ever
		_, _ = io.Copy(io.Discard, reader)
		p.close()
	}()
}

// drain copies what the pipe holds now, without waiting. It reports whether the pipe has ended.
func (p *pipe) drain(to io.Writer, buf []byte) (ended bool) {
	raw, err := p.reader.SyscallConn()
	if err != nil || p.reader.SetReadDeadline(time.Time{}) != nil {
		return true
	}
	_ = raw.Control(func(fd uintptr) { // it only fails on a closed file
		for left := maxPipe; left > 0; {
			n, _ := syscall.Read(int(fd), buf)
			if ended = n == 0; n <= 0 {
				return
			}
			_, _ = to.Write(buf[:n]) // the writers of this package do not fail
			left -= n
		}
	})
	return ended
}

func (p *pipe) close() {
	openPipes.Lock()
	defer openPipes.Unlock()
	delete(openPipes.set, p)
	p.reader.Close()
}

// Detach is called just before the agent exits or execs. It hands each open
// pipe to a cat, so that a package manager that is still at work can finish
// rather than die of SIGPIPE at its next line of output.
func Detach() {
	openPipes.Lock()
	defer openPipes.Unlock()
	for p := range openPipes.set {
		cat := newCmd(&Command{Path: "cat", Dir: "/"})
		cat.Stdin = p.reader
		_ = cat.Start() // without a cat, nothing more can be done
	}
}
