package proc

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"sync"
	"unicode/utf8"
)

const (
	// maxLine is the longest line that Command.Line is given.
	maxLine = 16 << 10
	// maxTail is how much of a program's last output goes into an error.
	maxTail = 1024
)

// lockedWriter lets both outputs of a program share a log.
type lockedWriter struct {
	mu sync.Mutex
	w  io.Writer
}

func (l *lockedWriter) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.w.Write(p)
}

// tail keeps the end of what is written to it, and passes all of it to log.
type tail struct {
	log io.Writer
	buf []byte
	cut bool
}

func (t *tail) Write(p []byte) (int, error) {
	_, _ = t.log.Write(p) // a log that fails must not fail the program
	t.cut = t.cut || len(t.buf)+len(p) > maxTail
	t.buf = append(t.buf, p[max(len(p)-maxTail, 0):]...)
	t.buf = t.buf[:copy(t.buf, t.buf[max(len(t.buf)-maxTail, 0):])]
	return len(p), nil
}

func (t *tail) String() string {
	s := strings.TrimSpace(string(t.buf))
	if !t.cut || s == "" {
		return s
	}
	for s != "" && !utf8.RuneStart(s[0]) {
		s = s[1:]
	}
	return "..." + s
}

// lineWriter passes on whole lines. After an error it drops the rest.
type lineWriter struct {
	line    func([]byte) error
	stop    func(error)
	limit   int
	partial []byte
	err     error
}

func (w *lineWriter) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0 && w.err == nil; {
		part, after, whole := bytes.Cut(rest, []byte{'\n'})
		rest = after
		if w.partial = append(w.partial, part...); len(w.partial) > w.limit {
			w.err = fmt.Errorf("a line of output is longer than the limit of %d bytes", w.limit)
		} else if whole {
			w.emit()
		}
		if w.err != nil {
			w.stop(w.err)
		}
	}
	return len(p), nil
}

func (w *lineWriter) emit() {
	w.err = w.line(bytes.TrimSuffix(w.partial, []byte{'\r'}))
	w.partial = w.partial[:0]
}

// end passes on a last line that has no ending.
func (w *lineWriter) end() {
	if len(w.partial) > 0 && w.err == nil {
		w.emit()
	}
}
