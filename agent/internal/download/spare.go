package download

import (
	"os"
	"path/filepath"
	"time"
)

// firstYear is the earliest that a clock can show once it has been set.
const firstYear = 2020

// spare is an entry that is not open.
type spare struct {
	dir   string
	state state
	size  int64
	stamp time.Time
}

// readSpare reports whether dir holds an entry.
func readSpare(dir string) (spare, bool) {
	s, err := readState(dir)
	if err != nil || !isDir(dir) {
		return spare{dir: dir}, false
	}
	data, dataErr := os.Lstat(filepath.Join(dir, s.name))
	info, err := os.Lstat(filepath.Join(dir, stateName))
	if err != nil || dataErr != nil || !data.Mode().IsRegular() {
		return spare{dir: dir}, false
	}
	return spare{dir, s, data.Size(), info.ModTime()}, true
}

// expired judges a spare's age by a clock that may step. Where the age cannot be
// known it is counted from now, so the spare neither goes at once nor stays for good.
func (s spare) expired(maxAge time.Duration, now time.Time) bool {
	clockSet, stampSet := now.Year() >= firstYear, s.stamp.Year() >= firstYear
	switch {
	case maxAge == 0:
		return true
	case stampSet && !clockSet:
		return false // the stamp will be good again once the clock is set
	case clockSet && !stampSet, s.stamp.After(now):
		stamp(s.dir, now)
		return false
	}
	return now.Sub(s.stamp) > maxAge
}

func stamp(dir string, now time.Time) {
	_ = os.Chtimes(filepath.Join(dir, stateName), now, now) // at worst it goes early or late
}
