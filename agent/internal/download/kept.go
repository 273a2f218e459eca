package download

import (
	"os"
	"path/filepath"
	"time"
)

// firstYear is the earliest year that a clock can show once it has been set.
const firstYear = 2020

// keptEntry describes an entry that is not open.
type keptEntry struct {
	dir      string
	state    state
	size     int64
	lastUsed time.Time
}

// readKept describes the entry in dir, and reports whether there is one.
func readKept(dir string) (keptEntry, bool) {
	s, err := readState(dir)
	if err != nil || !isDir(dir) {
		return keptEntry{dir: dir}, false
	}
	data, dataErr := os.Lstat(filepath.Join(dir, s.name))
	info, err := os.Lstat(filepath.Join(dir, stateName))
	if err != nil || dataErr != nil || !data.Mode().IsRegular() {
		return keptEntry{dir: dir}, false
	}
	return keptEntry{dir, s, data.Size(), info.ModTime()}, true
}

// expired reports whether the entry is too old, by a clock that may step. An age that cannot
// be known is counted from now, so the entry is neither removed at once nor kept for ever.
func (k keptEntry) expired(maxAge time.Duration, now time.Time) bool {
	clockSet, lastUsedSet := now.Year() >= firstYear, k.lastUsed.Year() >= firstYear
	switch {
	case maxAge == 0:
		return true
	case lastUsedSet && !clockSet:
		return false // the time will be usable again once the clock is set
	case clockSet && !lastUsedSet, k.lastUsed.After(now):
		setLastUsed(k.dir, now)
		return false
	}
	return now.Sub(k.lastUsed) > maxAge
}

func setLastUsed(dir string, now time.Time) {
	_ = os.Chtimes(filepath.Join(dir, stateName), now, now) // at worst the entry expires early or late
}
