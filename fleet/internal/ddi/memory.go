package ddi

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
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

// unit is what was read of an approved unit. Only lastSeen changes.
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

var (
	errNoToken    = &refusal{http.StatusUnauthorized, "the header Authorization: TargetToken is missing"}
	errWrongToken = &refusal{http.StatusUnauthorized, "the token is not this unit's"}
)

func tokenOf(r *http.Request) string {
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "TargetToken") {
		return strings.TrimSpace(token)
	}
	return ""
}

// identify returns the unit whose token a request has, and for a poll its offer.
func (h *Handler) identify(r *http.Request, a address, poll bool) (u *unit, err error) {
	token, now := tokenOf(r), h.fleet.Clock()
	if token == "" {
		return nil, errNoToken
	}
	if u = h.memory.get(a); u == nil || poll && !u.offered || !h.memory.good(u, now) {
		err = h.inTurn(r.Context(), func() (err error) {
			u, err = h.read(r.Context(), knock(r, a, poll), poll)
			return err
		})
	} else if hash := sha256.Sum256([]byte(token)); subtle.ConstantTimeCompare(hash[:], u.token[:]) != 1 {
		err = errWrongToken
	}
	if err != nil {
		return nil, err
	}
	h.seen.note(u, now, h.fleet.OnlineFor)
	return u, nil
}

func knock(r *http.Request, a address, poll bool) core.Knock {
	k := core.Knock{Tenant: a.tenant, Name: a.name, Token: tokenOf(r)}
	if poll {
		k.Provisioning = r.Header.Get("X-Provisioning-Token")
	}
	return k
}

func (h *Handler) read(ctx context.Context, k core.Knock, withOffer bool) (*unit, error) {
	h.reads.Inc()
	asOf := h.memory.last.Load()
	d, err := h.fleet.Admit(ctx, k)
	if err != nil {
		return nil, err
	}
	var offer *core.Offer
	if withOffer {
		next, err := h.fleet.Next(ctx, &d)
		if offer = &next; err != nil {
			return nil, err
		}
	}
	return h.remember(address{strings.Clone(k.Tenant), strings.Clone(k.Name)}, asOf, &d, offer), nil
}

// remember takes what was read after the news asOf. offer may be nil.
func (h *Handler) remember(a address, asOf uint64, d *core.Device, offer *core.Offer) *unit {
	u := &unit{address: a, id: d.ID, asOf: asOf, until: h.fleet.Clock().Add(trust + rand.N(trust)).Unix()}
	_, _ = hex.Decode(u.token[:], []byte(d.TokenHash)) // it has just matched a hash
	u.described, u.agent, u.arch = d.Attributes != nil, d.Attributes[core.AgentAttribute], d.Attributes[core.ArchAttribute]
	u.lastSeen.Store(int64(d.LastSeen))
	if offer != nil {
		if u.offered, u.action, u.cancel = true, offer.Action, offer.Cancel; !offer.Until.IsZero() {
			u.until = min(u.until, offer.Until.Unix())
		}
	}
	h.memory.put(u)
	return u
}
