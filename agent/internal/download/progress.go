package download

import (
	"context"
	"sync"
	"time"

	"sm-agent/agent/internal/backoff"
	"sm-agent/proto"
)

const (
	progressInterval        = time.Second
	unknownProgressInterval = 10 * time.Second
	// paceSlice is how much time's worth is read at once under a rate.
	paceSlice = time.Second / 8
)

// progress tells of one download.
type progress struct {
	emit func(proto.Event)
	// about has the latest Bytes and Total.
	about   proto.Event
	toldAt  time.Time
	percent int64 // as last told
}

func (p *progress) tell(typ proto.EventType, message string) {
	event := p.about
	event.Type, event.Message = typ, message
	p.toldAt, p.percent = time.Now(), percent(event)
	p.emit(event)
}

// due reports whether there is progress worth an event.
func (p *progress) due(now time.Time) bool {
	if p.about.Total == 0 {
		return now.Sub(p.toldAt) >= unknownProgressInterval
	}
	return now.Sub(p.toldAt) >= progressInterval && percent(p.about) != p.percent
}

func percent(e proto.Event) int64 {
	if e.Total == 0 {
		return 0
	}
	return e.Bytes * 100 / e.Total
}

// pacer holds all downloads together to a rate.
type pacer struct {
	mu   sync.Mutex
	paid time.Time // when the bytes so far have had their time
}

// portion returns how much of a buffer to read at once. Small portions keep the
// pauses short, so that a new rate soon applies.
func portion(buffer []byte, rate int64) []byte {
	if rate == 0 {
		return buffer
	}
	return buffer[:min(int64(len(buffer)), max(rate/int64(time.Second/paceSlice), 1))]
}

// wait gives n bytes their time. An idle spell earns no more than one slice.
func (p *pacer) wait(ctx context.Context, n int, rate int64) error {
	if rate == 0 {
		return nil
	}
	p.mu.Lock()
	now := time.Now()
	if earliest := now.Add(-paceSlice); p.paid.Before(earliest) {
		p.paid = earliest
	}
	p.paid = p.paid.Add(time.Duration(int64(n) * int64(time.Second) / rate))
	pause := p.paid.Sub(now)
	p.mu.Unlock()
	if pause <= 0 {
		return nil
	}
	return backoff.Sleep(ctx, pause)
}
