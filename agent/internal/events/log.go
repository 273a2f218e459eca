// Package events numbers the agent's events, keeps the latest in memory and a
// bounded history on disk, and lets readers follow them at their own pace.
package events

import (
	"cmp"
	"sync"
	"time"

	"sm-agent/internal/logx"
	"sm-agent/internal/text"
	"sm-agent/proto"
)

const (
	// minTail is how many events stay in memory once they are written.
	minTail = 32
	// minorBatch is how many minor events are collected before they are written.
	minorBatch = 128
	// maxTail bounds the events that wait for a slow or full disk.
	maxTail    = 1024
	maxMessage = 2048
)

// Log is the events of one state directory, whose lock the caller holds.
type Log struct {
	clock   func() time.Time
	writers sync.WaitGroup
	// Only the one writer goroutine uses these.
	history history
	numbers reservation
	failing bool

	mu       sync.Mutex
	tail     []proto.Event // never changed in place, so that readers can share it
	first    int64         // the first number of this run
	last     int64
	skipped  int64 // for the first event
	written  int64 // the last number that needs no writing
	tried    int64 // the last that a write was tried for
	due      bool
	writing  bool
	closed   bool
	appended chan struct{} // closed at the next event, to wake the readers
}

// Open continues the history in dir. A failure to read or write it is only logged,
// because the agent must run even without events.
func Open(dir string, clock func() time.Time) *Log {
	l := &Log{clock: clock, history: history{dir: dir}}
	recorded := l.history.last()
	l.numbers, l.last = findReservation(dir, recorded)
	if l.first, l.written, l.tried = l.last+1, l.last, l.last; recorded > 0 {
		l.skipped = l.last - recorded
	}
	l.warnOnce(l.numbers.renew(l.last))
	return l
}

// Emit records an event. It waits neither for a reader nor for the disk.
func (l *Log) Emit(e proto.Event) {
	e.Time, e.Message = l.clock(), text.Cut(e.Message, maxMessage)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return
	}
	l.last++
	e.Seq, e.Skipped, l.skipped = l.last, l.skipped, 0
	l.tail = append(l.tail, e)
	l.trimLocked()
	if l.appended != nil {
		close(l.appended)
		l.appended = nil
	}
	if l.due = l.due || !isMinor(&e) || l.last-l.tried >= minorBatch; l.due && !l.writing {
		l.writing = true
		l.writers.Go(l.writePending)
	}
}

// isMinor reports whether an event is frequent, or also happens in an idle agent.
// Such an event does not cause a write by itself.
func isMinor(e *proto.Event) bool {
	switch e.Type {
	case proto.ConnectionUp, proto.ConnectionDown, proto.DownloadProgress, proto.ModuleStarted, proto.ModuleSucceeded:
		return true
	}
	return e.Kind == proto.KindList
}

func (l *Log) trimLocked() {
	keep := int(min(max(l.last-l.written, minTail), maxTail))
	l.tail = l.tail[max(len(l.tail)-keep, 0):]
}

// since returns the events of a tail that come after a number.
func since(tail []proto.Event, after int64) []proto.Event {
	if len(tail) == 0 {
		return nil
	}
	return tail[min(max(after+1-tail[0].Seq, 0), int64(len(tail))):]
}

// writePending writes batches until none is due. The events that arrive during one write form the next batch.
func (l *Log) writePending() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.due {
		batch, last, closing := since(l.tail, l.written), l.last, l.closed
		l.due, l.tried = false, last
		l.mu.Unlock()
		err := l.history.add(batch)
		if closing {
			l.warnOnce(cmp.Or(l.numbers.move(last), err))
		} else {
			l.warnOnce(cmp.Or(l.numbers.renew(last), err))
		}
		if l.mu.Lock(); err == nil {
			l.written = last
			l.trimLocked()
		}
	}
	l.writing = false
}

// warnOnce logs only the first of consecutive failures.
func (l *Log) warnOnce(err error) {
	if err != nil && !l.failing {
		logx.Warnf("the history of events cannot be written: %v", err)
	}
	l.failing = err != nil
}

// Close writes what is left, and releases the numbers that were not used.
func (l *Log) Close() {
	l.mu.Lock()
	if l.closed, l.due = true, true; !l.writing {
		l.writing = true
		l.writers.Go(l.writePending)
	}
	l.mu.Unlock()
	l.writers.Wait()
}

// Span returns the first number of this run, and the last one assigned.
func (l *Log) Span() (first, last int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.first, l.last
}
