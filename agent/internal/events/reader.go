package events

import (
	"math"

	"sm-agent/proto"
)

// Reader is one reader's position in the events. The log keeps no state for it.
type Reader struct {
	log   *Log
	after int64
}

// After returns a reader of the events after a number. A number that has not been
// assigned must be from an earlier state directory, and counts as 0.
func (l *Log) After(number int64) *Reader {
	if _, last := l.Span(); number > last {
		number = 0
	}
	return &Reader{l, number}
}

// Drain calls send with each event since the last call. The channel
// is closed when there are more. An event that send fails on is sent again next time.
func (r *Reader) Drain(send func(*proto.Event) error) (more <-chan struct{}, err error) {
	l := r.log
	l.mu.Lock()
	if l.appended == nil {
		l.appended = make(chan struct{})
	}
	tail, last, more := since(l.tail, r.after), l.last, l.appended
	l.mu.Unlock()

	if onDisk := last - int64(len(tail)); r.after < onDisk {
		err = r.replay(&history{dir: l.history.dir}, onDisk, send)
	}
	for i := 0; i < len(tail) && err == nil; i++ {
		err = r.deliver(tail[i], send)
	}
	return more, err
}

// ReadHistory is Drain for a process that does not hold the state directory.
func ReadHistory(dir string, after int64, send func(*proto.Event) error) error {
	return (&Reader{after: after}).replay(&history{dir: dir}, math.MaxInt64, send)
}

func (r *Reader) replay(h *history, upTo int64, send func(*proto.Event) error) error {
	return h.scan(func(seq int64, line []byte) error {
		if seq > r.after && seq <= upTo {
			if e, err := proto.ParseEvent(line); err == nil && e.Seq == seq {
				return r.deliver(e, send)
			}
		}
		return nil
	})
}

func (r *Reader) deliver(e proto.Event, send func(*proto.Event) error) error {
	if missed := e.Seq - 1 - e.Skipped - r.after; missed > 0 {
		if err := send(&proto.Event{Type: proto.EventsMissed, Count: missed}); err != nil {
			return err
		}
		r.after += missed
	}
	if err := send(&e); err != nil {
		return err
	}
	r.after = e.Seq
	return nil
}
