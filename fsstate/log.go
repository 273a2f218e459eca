package fsstate

import (
	"fmt"
	"os"
	"sync"

	"sm-agent/internal/durable"
	"sm-agent/internal/logx"
)

const (
	maxLogs = 16
	logHead = 96 << 10
	logTail = 32 << 10
)

// Log holds what the plugins printed during one operation. Of a long output it
// keeps the start and the end. It is not synced, and its writes never fail: a
// log is not worth an operation.
type Log struct {
	store  *Store
	number int64

	mu    sync.Mutex
	file  durable.File
	total int64
	tail  []byte // the latest of what came after the head
}

// Log returns the log of an operation. Its file is made at the first write.
func (s *Store) Log(number int64) *Log { return &Log{store: s, number: number} }

// Path is where the log is, or would be.
func (l *Log) Path() string { return l.store.path(logsDir, fileName(l.number, ".log")) }

func (l *Log) open() {
	dir := l.store.path(logsDir)
	l.store.keepNewest(dir, l.store.numbered(dir), maxLogs-1)
	err := l.store.disk.MkdirAll(dir)
	if err == nil {
		l.file, err = l.store.disk.FS.OpenFile(l.Path(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	}
	if err != nil {
		logx.Warnf("the plugins' output is not logged: %v", err)
	}
}

// Write adds to the log.
func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.total == 0 && len(p) > 0 {
		l.open()
	}
	head := int(min(max(logHead-l.total, 0), int64(len(p))))
	if head > 0 && l.file != nil {
		_, _ = l.file.Write(p[:head])
	}
	if l.tail = append(l.tail, p[max(head, len(p)-logTail):]...); len(l.tail) > 2*logTail {
		l.tail = l.tail[:copy(l.tail, l.tail[len(l.tail)-logTail:])]
	}
	l.total += int64(len(p))
	return len(p), nil
}

// Close writes the end of the log.
func (l *Log) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file == nil {
		return
	}
	tail := l.tail[max(len(l.tail)-logTail, 0):]
	if dropped := l.total - logHead - int64(len(tail)); dropped > 0 {
		fmt.Fprintf(l.file, "\n[%d bytes left out]\n", dropped)
	}
	if len(tail) > 0 {
		_, _ = l.file.Write(tail)
	}
	l.file.Close()
	l.file = nil
}
