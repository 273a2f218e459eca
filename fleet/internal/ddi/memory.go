package ddi

import (
	"crypto/sha256"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/db"
)

const (
	// slots is how many units have news of their own. Those that share a slot cost one another a needless read.
	slots = 1 << 20
	// trust is the least time for which a unit is remembered without news. It bounds the harm of an edit made in the database itself.
	trust = time.Hour
)

// unit is what was read of an approved unit. Only lastSeen and lastRun change.
type unit struct {
	address
	id    int64
	token [sha256.Size]byte
	// The attributes that decide what it is offered. described says that it has sent them.
	described   bool
	agent, arch string
	// offered says that action and cancel have been read, which only a poll needs.
	offered, cancel bool
	action          int64
	// asOf is the number of the last news before it was read, and until the Unix time at which it is read again.
	asOf     uint64
	until    int64
	lastSeen atomic.Int64
	// lastRun has a hash of the last poll's run id in its upper half, and that poll's Unix time in the lower.
	lastRun atomic.Uint64
}

func (u *unit) device() *core.Device {
	return &core.Device{ID: u.id, Attributes: core.Attributes{core.AgentAttribute: u.agent, core.ArchAttribute: u.arch}}
}

// memory keeps units for as long as there is no news of them. News is numbered, and a unit
// is good while its slot's number is not above its own, so news that overtakes a read is not lost.
type memory struct {
	last, all atomic.Uint64
	changed   [slots]atomic.Uint64

	mu    sync.RWMutex
	units map[address]*unit
	limit int

	newsMu  sync.Mutex // orders the writers of the numbers, and guards the rest
	waiters map[int64][]chan struct{}
	waiting atomic.Int64
}

func newMemory(limit int) *memory {
	return &memory{units: map[address]*unit{}, limit: limit, waiters: map[int64][]chan struct{}{}}
}

func (m *memory) good(u *unit, now time.Time) bool {
	return m.changed[u.id%slots].Load() <= u.asOf && m.all.Load() <= u.asOf && now.Unix() < u.until
}

func (m *memory) get(a address) *unit {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.units[a]
}

func (m *memory) put(u *unit) {
	m.mu.Lock()
	defer m.mu.Unlock()
	// One at random makes room. Units poll in turn, so the least recent would be the next to come.
	if m.units[u.address] == nil && len(m.units) >= m.limit {
		for other := range m.units {
			delete(m.units, other)
			break
		}
	}
	if old := m.units[u.address]; old != nil {
		u.lastRun.Store(old.lastRun.Load())
	}
	m.units[u.address] = u
}

func (m *memory) size() int {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return len(m.units)
}

func (m *memory) hear(news db.News) {
	m.newsMu.Lock()
	defer m.newsMu.Unlock()
	number := m.last.Add(1)
	if news.All {
		m.all.Store(number)
		for _, waiters := range m.waiters {
			wake(waiters)
		}
	}
	for _, id := range news.Units {
		m.changed[id%slots].Store(number)
		wake(m.waiters[id])
	}
}

func wake(waiters []chan struct{}) {
	for _, waiter := range waiters {
		select {
		case waiter <- struct{}{}:
		default:
		}
	}
}

func (m *memory) watched() []int64 {
	m.newsMu.Lock()
	defer m.newsMu.Unlock()
	return slices.Collect(maps.Keys(m.waiters))
}

// watch returns a channel for the news of a unit, or nil if too many wait already.
func (m *memory) watch(id, limit int64) (news chan struct{}, stop func()) {
	const perUnit = 4 // a device that has lost its connection may seem to hold a few
	m.newsMu.Lock()
	defer m.newsMu.Unlock()
	if m.waiting.Load() >= limit || len(m.waiters[id]) >= perUnit {
		return nil, nil
	}
	news = make(chan struct{}, 1)
	m.waiters[id] = append(m.waiters[id], news)
	m.waiting.Add(1)
	return news, func() {
		m.newsMu.Lock()
		defer m.newsMu.Unlock()
		m.waiting.Add(-1)
		if m.waiters[id] = slices.DeleteFunc(m.waiters[id], func(c chan struct{}) bool { return c == news }); len(m.waiters[id]) == 0 {
			delete(m.waiters, id)
		}
	}
}
