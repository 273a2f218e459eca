// Package backoff spaces out retries.
package backoff

import (
	"context"
	"math/rand/v2"
	"time"
)

// Backoff produces delays that double from First up to Max.
type Backoff struct {
	First, Max time.Duration
	current    time.Duration
}

// Next returns the next delay: between half and all of the current step, so
// that devices which lost a server together do not return together.
func (b *Backoff) Next() time.Duration {
	b.current = min(max(2*b.current, b.First), b.Max)
	return b.current/2 + rand.N(b.current/2+1)
}

// Reset goes back to the first step.
func (b *Backoff) Reset() { b.current = 0 }

// Sleep waits for d, or returns the cause of ctx's end.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
