package ddi

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"
)

// sightings are the units whose time of last contact is to be written.
type sightings struct {
	mu    sync.Mutex
	units map[int64]struct{}
}

// note passes over a unit until half its time online has gone. That time is three polls, so the next one is early enough.
func (s *sightings) note(u *unit, now time.Time, onlineFor time.Duration) {
	if now.Sub(time.Unix(u.lastSeen.Load(), 0)) >= onlineFor/2 {
		u.lastSeen.Store(now.Unix())
		s.add(u.id)
	}
}

func (s *sightings) add(ids ...int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.units == nil {
		s.units = map[int64]struct{}{}
	}
	for _, id := range ids {
		s.units[id] = struct{}{}
	}
}

func (s *sightings) take() []int64 {
	s.mu.Lock()
	units := s.units
	s.units = nil
	s.mu.Unlock()
	return slices.Collect(maps.Keys(units))
}

// Flush writes which units have been seen. What it cannot write is kept for the next time.
func (h *Handler) Flush(ctx context.Context) error {
	units := h.seen.take()
	if err := h.fleet.Seen(ctx, units); err != nil {
		h.seen.add(units...)
		return err
	}
	h.sightings.Add(float64(len(units)))
	return nil
}

// Run flushes until ctx ends, and then lets the long polls go.
func (h *Handler) Run(ctx context.Context) error {
	ticker := time.NewTicker(min(max(h.config.PollInterval/5, 100*time.Millisecond), 5*time.Second))
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			if err := h.Flush(ctx); err != nil && ctx.Err() == nil {
				slog.Warn("cannot note which units are online", "error", err)
			}
		case <-ctx.Done():
			close(h.stopping)
			last, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
			defer cancel()
			_ = h.Flush(last) // their next polls make up for it
			return nil
		}
	}
}
