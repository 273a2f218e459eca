package ddi

import (
	"context"
	"encoding/hex"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/db"
)

// backgroundTime bounds a query that is made for many requests, and so ends with none of them.
const backgroundTime = time.Minute

// hold returns a unit once it is no longer the same, or the time is up.
func (h *Handler) hold(r *http.Request, u *unit, wait time.Duration, same func(*unit) bool) (_ *unit, held bool, err error) {
	news, stop := h.memory.watch(u.id, h.config.Limits.Held)
	if news == nil {
		return u, false, nil
	}
	defer stop()
	end := time.After(wait)
	for {
		if !h.memory.good(u, h.fleet.Clock()) {
			if u, err = h.reread(r, u); err != nil || !same(u) {
				return u, true, err
			}
		}
		select {
		case <-news:
		case <-time.After(time.Unix(u.until, 0).Sub(h.fleet.Clock())):
		case <-end:
			return u, true, nil
		case <-h.stopping:
			return u, true, nil
		case <-r.Context().Done():
			return u, true, nil
		}
	}
}

// batch is the units of long polls that have been woken together. A campaign wakes thousands, and they are read as one.
type batch struct {
	units []int64
	// The rest may be read once done is closed.
	done chan struct{}
	asOf uint64
	read map[int64]*core.Standing
	err  error
}

type batches struct {
	reading sync.Mutex // held while one is read, during which the next gathers
	mu      sync.Mutex
	next    *batch
}

func (h *Handler) reread(r *http.Request, u *unit) (*unit, error) {
	h.batches.mu.Lock()
	if h.batches.next == nil {
		h.batches.next = &batch{done: make(chan struct{}), read: map[int64]*core.Standing{}}
		go h.readBatch()
	}
	b := h.batches.next
	b.units = append(b.units, u.id)
	h.batches.mu.Unlock()

	if <-b.done; b.err != nil {
		return nil, b.err
	} else if s := b.read[u.id]; s != nil && s.TokenHash == hex.EncodeToString(u.token[:]) {
		return h.remember(u.address, b.asOf, &s.Device, &s.Offer), nil
	}
	return h.identify(r, u.address, true) // which words the refusal
}

func (h *Handler) readBatch() {
	h.batches.reading.Lock()
	defer h.batches.reading.Unlock()
	h.batches.mu.Lock()
	b := h.batches.next
	h.batches.next = nil
	h.batches.mu.Unlock()
	defer close(b.done)

	ctx, cancel := context.WithTimeout(context.Background(), backgroundTime)
	defer cancel()
	h.reads.Add(float64(len(b.units)))
	b.asOf = h.memory.last.Load()
	var all []core.Standing
	all, b.err = h.fleet.Standings(ctx, b.units)
	for i := range all {
		b.read[all[i].ID] = &all[i]
	}
}

// hear has the units whose polls are held here go first in a critical campaign, however large the fleet is.
func (h *Handler) hear(news db.News) {
	if h.memory.hear(news); news.Critical == 0 || h.memory.waiting.Load() == 0 {
		return
	}
	go func() {
		ctx, cancel := context.WithTimeout(context.Background(), backgroundTime)
		defer cancel()
		if err := h.fleet.Hurry(ctx, news.Critical, h.memory.watched()); err != nil {
			slog.Warn("long polls wait for the campaign's review", "campaign", news.Critical, "error", err)
		}
	}()
}
