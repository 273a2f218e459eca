package mqtt

import (
	"testing"
	"time"
)

func TestHangUpsAreForgotten(t *testing.T) {
	var h disconnects
	now := time.Now()
	for range maxDisconnects {
		now = now.Add(time.Minute) // the longest pause between connections
		h.add(1, now)
	}
	if one, other := h.count(1, now), h.count(2, now); one != maxDisconnects || other != 0 {
		t.Errorf("the message has %d hang-ups, and another %d", one, other)
	}
	now = now.Add(refusalTime)
	if h.add(1, now); h.count(1, now) != 1 {
		t.Errorf("after a long time, a new hang-up makes %d", h.count(1, now))
	}
}
