package engine

import (
	"time"

	"sm-agent/proto"
)

// clockStep is the least change of the clock that is worth a write.
const clockStep = time.Minute

// age says how long a job or a hold has been there. While the agent runs, it is counted on the
// monotonic clock, so a step of the wall clock expires nothing. A stored date is only for the next run.
type age struct {
	// since is for its monotonic reading.
	since time.Time
	// dated says that since has been reconciled with the stored date, which needs a clock that is set.
	dated bool
}

// redate takes the stored date into account once, and from then on moves it along with each step of the
// clock. The date is in Unix seconds, or 0 if there is none. redate reports whether it has to be stored again.
func (a *age) redate(clock func() (time.Time, bool), date *int64) (moved bool) {
	now, set := clock()
	if !set {
		return false
	}
	now = now.Round(0)
	stored := time.Unix(*date, 0)
	if old := min(now.Sub(stored), 2*proto.MaxTTL); !a.dated && *date != 0 && old > time.Since(a.since) {
		a.since = time.Now().Add(-old)
	}
	a.dated = true
	if right := now.Add(-time.Since(a.since)); right.Sub(stored).Abs() > clockStep {
		*date = right.Round(time.Second).Unix()
		return true
	}
	return false
}
