package ddi

import (
	"hash/crc32"
	"net/http"
	"strconv"
)

// noteRun tells an agent how long ago another run of an agent polled as this unit, if that was the last to do so.
// If it was running by then itself, two devices share the unit. It then says so in its attributes.
func (h *Handler) noteRun(w http.ResponseWriter, r *http.Request, u *unit) {
	id := r.Header.Get("X-Run-Id")
	if id == "" {
		return
	}
	run, now := crc32.ChecksumIEEE([]byte(id)), uint32(h.fleet.Clock().Unix())
	last := u.lastRun.Swap(uint64(run)<<32 | uint64(now))
	if then := uint32(last); last != 0 && uint32(last>>32) != run && then <= now {
		w.Header().Set("X-Other-Run", strconv.FormatUint(uint64(now-then)+1, 10)) // rounded up
	}
}
