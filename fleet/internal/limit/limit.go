// Package limit counts what each of many callers does, in bounded memory.
package limit

import (
	"hash/maphash"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// Keys is how many keys a Limiter remembers. The one that has been quiet for longest is forgotten.
const Keys = 50_000

// Rate allows Burst at once, and then one in each period of Every.
type Rate struct {
	Burst int
	Every time.Duration
}

// Limiter keeps a Rate for each key.
type Limiter struct {
	rate Rate
	seed maphash.Seed

	mu sync.Mutex
	// full has the time at which a key will have its whole burst again.
	full *simplelru.LRU[uint64, time.Time]
}

// New returns a limiter that knows no key.
func New(rate Rate) *Limiter {
	full, _ := simplelru.NewLRU[uint64, time.Time](Keys, nil) // it refuses only a size below 1
	return &Limiter{rate: rate, seed: maphash.MakeSeed(), full: full}
}

// Take counts one and returns 0, or returns how long the key must wait.
func (l *Limiter) Take(key string) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	hash, now := maphash.String(l.seed, key), time.Now()
	full, _ := l.full.Get(hash)
	if full.Before(now) {
		full = now
	}
	if wait := full.Sub(now) - time.Duration(l.rate.Burst-1)*l.rate.Every; wait > 0 {
		return wait
	}
	l.full.Add(hash, full.Add(l.rate.Every))
	return 0
}

// Return undoes a Take.
func (l *Limiter) Return(key string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	hash := maphash.String(l.seed, key)
	if full, known := l.full.Get(hash); known {
		l.full.Add(hash, full.Add(-l.rate.Every))
	}
}
