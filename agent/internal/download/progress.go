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
	// Under a rate limit, one read takes the bytes of rateInterval.
	rateInterval = time.Second / 8
)

// progress emits the events of one download.
type progress struct {
	emit func(proto.Event)
	// about has the latest Bytes and Total.
	about      proto.Event
	reportedAt time.Time
	percent    int64 // as last reported
}

func (p *progress) report(typ proto.EventType, message string) {
	event := p.about
	event.Type, event.Message = typ, message
	p.reportedAt, p.percent = time.Now(), percent(event)
	p.emit(event)
}

// due reports whether there is progress worth an event.
func (p *progress) due(now time.Time) bool {
	if p.about.Total == 0 {
		return now.Sub(p.reportedAt) >= unknownProgressInterval
	}
	return now.Sub(p.reportedAt) >= progressInterval && percent(p.about) != p.percent
}

func percent(e proto.Event) int64 {
	if e.Total == 0 {
		return 0
	}
	return e.Bytes * 100 / e.Total
}

// rateLimiter limits the rate of all downloads together.
type rateLimiter struct {
	mu      sync.Mutex
	readyAt time.Time // when the next read may start
}

// portion returns how much of a buffer to read at once. Small portions keep the
// pauses short, so that a new rate soon applies.
func portion(buffer []byte, rate int64) []byte {
	if rate == 0 {
		return buffer
	}
	return buffer[:min(int64(len(buffer)), max(rate/int64(time.Second/rateInterval), 1))]
}

// wait sleeps for as long as n bytes take at the rate. Idle time earns a credit of at most rateInterval.
func (p *rateLimiter) wait(ctx context.Context, n int, rate int64) error {
	if rate == 0 {
		return nil
	}
	p.mu.Lock()
	now := time.Now()
	if earliest := now.Add(-rateInterval); p.readyAt.Before(earliest) {
		p.readyAt = earliest
	}
	p.readyAt = p.readyAt.Add(time.Duration(int64(n) * int64(time.Second) / rate))
	pause := p.readyAt.Sub(now)
	p.mu.Unlock()
	if pause <= 0 {
		return nil
	}
	return backoff.Sleep(ctx, pause)
}
