package events

import (
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"sm-agent/internal/durable"
)

const (
	// block is how many numbers are reserved at a time, and so the jump after a crash.
	block        = 100_000
	markerPrefix = "reserved-"
)

// reservation guarantees that no number above limit has been assigned. The limit is in the name
// of an empty file, since a rename is atomic and works on a full disk.
type reservation struct {
	dir   string
	limit int64
}

// findReservation also returns the number after which to continue. recorded is the
// last one in the history.
func findReservation(dir string, recorded int64) (reservation, int64) {
	r := reservation{dir: dir}
	entries, _ := os.ReadDir(dir) // a missing directory is an empty one
	for _, entry := range entries {
		if digits, found := strings.CutPrefix(entry.Name(), markerPrefix); found {
			r.limit = max(r.limit, parseSeq(digits))
		}
	}
	if recorded > r.limit { // the marker was lost
		return r, recorded + block
	}
	return r, r.limit
}

// parseSeq returns 0 for anything but a number that is exact in JSON.
func parseSeq(digits string) int64 {
	n, err := strconv.ParseUint(digits, 10, 52)
	if err != nil {
		return 0
	}
	return int64(n)
}

// renew keeps the limit well ahead of last.
func (r *reservation) renew(last int64) error {
	if r.limit-last > block/2 {
		return nil
	}
	return r.move(last + block)
}

func (r *reservation) move(limit int64) error {
	err := durable.Rename(r.path(r.limit), r.path(limit))
	if os.IsNotExist(err) {
		err = durable.WriteFile(r.path(limit), 0o600, func(io.Writer) error { return nil })
	}
	if err == nil {
		r.limit = limit
	}
	return err
}

func (r *reservation) path(limit int64) string {
	return filepath.Join(r.dir, markerPrefix+strconv.FormatInt(limit, 10))
}
