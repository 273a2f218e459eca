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
	// keptTail is how many events stay in memory once they are written.
	keptTail = 32
	// manyQuiet is how many events that do not matter are worth a write.
	manyQuiet = 128
	// maxTail bounds the events that wait for a slow or full disk.
	maxTail    = 1024
	maxMessage = 2048
)

// Log is the events of one state directory, whose lock the caller holds.
type Log struct {
	clock   func() time.Time
	writers sync.WaitGroup
	// The one writer has these to itself.
	history history
	numbers reservation
	failing bool

	mu      sync.Mutex
	tail    []proto.Event // never changed in place, so that readers can share it
	first   int64         // the first number of this run
	last    int64
	skipped int64 // for the first event
	written int64 // the last number that needs no writing
	tried   int64 // the last that a write was tried for
	due     bool
	writing bool
	closed  bool
	grown   chan struct{} // made for a reader that waits
}

// Open takes up the history in dir. What cannot be read or written is only
// warned of: events are not worth an agent.
func Open(dir string, clock func() time.Time) *Log {
	l := &Log{clock: clock, history: history{dir: dir}}
	recorded := l.history.last()
	l.numbers, l.last = findReservation(dir, recorded)
	if l.first, l.written, l.tried = l.last+1, l.last, l.last; recorded > 0 {
		l.skipped = l.last - recorded
	}
	l.report(l.numbers.renew(l.last))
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
	if l.grown != nil {
		close(l.grown)
		l.grown = nil
	}
	if l.due = l.due || matters(&e) || l.last-l.tried >= manyQuiet; l.due && !l.writing {
		l.writing = true
		l.writers.Go(l.writeDue)
	}
}

// matters is false for what also happens to an idle agent, or all the time.
func matters(e *proto.Event) bool {
	switch e.Type {
	case proto.ConnectionUp, proto.ConnectionDown, proto.DownloadProgress, proto.ModuleStarted, proto.ModuleSucceeded:
		return false
	}
	return e.Kind != proto.KindList
}

func (l *Log) trimLocked() {
	keep := int(min(max(l.last-l.written, keptTail), maxTail))
	l.tail = l.tail[max(len(l.tail)-keep, 0):]
}

// since returns the events of a tail that come after a number.
func since(tail []proto.Event, after int64) []proto.Event {
	if len(tail) == 0 {
		return nil
	}
	return tail[min(max(after+1-tail[0].Seq, 0), int64(len(tail))):]
}

// writeDue takes all that has gathered during one write as the next batch.
func (l *Log) writeDue() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.due {
		batch, last, closing := since(l.tail, l.written), l.last, l.closed
		l.due, l.tried = false, last
		l.mu.Unlock()
		err := l.history.add(batch)
		if closing {
			l.report(cmp.Or(l.numbers.move(last), err))
		} else {
			l.report(cmp.Or(l.numbers.renew(last), err))
		}
		if l.mu.Lock(); err == nil {
			l.written = last
			l.trimLocked()
		}
	}
	l.writing = false
}

// report warns once for a run of failures.
func (l *Log) report(err error) {
	if err != nil && !l.failing {
		logx.Warnf("the history of events cannot be written: %v", err)
	}
	l.failing = err != nil
}

// Close writes what is left, and gives back the numbers that were not used.
func (l *Log) Close() {
	l.mu.Lock()
	if l.closed, l.due = true, true; !l.writing {
		l.writing = true
		l.writers.Go(l.writeDue)
	}
	l.mu.Unlock()
	l.writers.Wait()
}

// Span returns the first number of this run, and the last that was given.
func (l *Log) Span() (first, last int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.first, l.last
}
