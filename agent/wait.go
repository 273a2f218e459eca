package agent

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"sm-agent/internal/logx"
	"sm-agent/proto"
)

const (
	// lookAgain is how often the clock is read while a job waits. No timer can
	// be trusted for longer, since the clock may step.
	lookAgain = 10 * time.Second
	// clockStep is the least change of the clock that is worth a write.
	clockStep = time.Minute
)

// ForRelease is the WaitsFor of an operation that needs Engine.Release.
const ForRelease = "the controller to release it"

// obstacleLocked says what keeps a change from its next step, which is to
// download or, once it has, to install. It returns "" if nothing does.
func (e *Engine) obstacleLocked(j *job) string {
	fetched := j.Fetched || j.kind == proto.KindRestart
	switch {
	case !j.changes || j.committed:
		return ""
	case j.Paused:
		return "its download to be resumed"
	case !fetched && e.policy.Manual && !j.MayDownload:
		return "the controller to start its download"
	case !fetched:
		return ""
	case len(e.holds) > 0:
		return "the release of the hold by " + strings.Join(e.holds, ", ")
	case (e.policy.Manual && !j.Local || j.schedule.Trigger) && !j.MayInstall:
		return ForRelease
	case j.kind == proto.KindRestart:
		return ""
	}
	for _, ahead := range e.jobs {
		if ahead == j {
			break
		} else if ahead.installs() {
			return fmt.Sprintf("operation %d, which is ahead of it", ahead.number)
		}
	}
	_, obstacle := e.windowLocked(j)
	return obstacle
}

// windowLocked says how long a job's window stays shut, if that can be known, and so.
func (e *Engine) windowLocked(j *job) (wait time.Duration, obstacle string) {
	timetable, zone := j.schedule.Timetable, j.zone
	if timetable == nil && !j.urgent() {
		timetable, zone = e.policy.Timetable, e.policy.Zone
	}
	if timetable == nil {
		return 0, ""
	}
	now, set := e.cfg.Clock()
	if now = now.In(cmp.Or(zone, time.UTC)); !set {
		return 0, "the clock to be set"
	} else if timetable.Open(now) {
		return 0, ""
	}
	next := timetable.Next(now)
	return next.Sub(now), "the install window, which opens " + next.Format("Mon 2006-01-02 15:04:05 MST")
}

// reviewLocked tells of what each idle job waits for, ends those that have
// waited too long, and sets the timer for the next look. With no job waiting
// there is no timer.
func (e *Engine) reviewLocked() {
	soonest, waiting := lookAgain, false
	for _, j := range e.jobs {
		if !j.idle() || !j.changes || j.committed {
			continue
		}
		obstacle := e.obstacleLocked(j)
		if obstacle == "" && (j.stage == queued || j.dated) {
			continue
		}
		e.dateLocked(j)
		ttl := cmp.Or(j.schedule.TTL, e.policy.WaitLimit)
		left := ttl - time.Since(j.received)
		if left <= 0 {
			e.abandonLocked(j, fmt.Sprintf("Expired after %v of waiting for %s", ttl, cmp.Or(obstacle, "its turn")))
			defer e.reviewLocked() // those behind it now wait for something else
			continue
		} else if obstacle == "" {
			continue
		}
		if obstacle != j.waitsFor {
			j.waitsFor = obstacle
			e.cfg.Observe(j.event(proto.WindowWaiting, "for "+obstacle))
		}
		if shut, why := e.windowLocked(j); why == obstacle && shut > 0 {
			left = min(left, shut)
		}
		soonest, waiting = min(soonest, left), true
	}
	if e.review != nil {
		e.review.Stop()
	}
	if e.review = nil; waiting {
		e.review = time.AfterFunc(soonest, func() { e.update(func() {}) })
	}
}

// dateLocked keeps a job's age right. While the agent runs, the age is counted
// on the monotonic clock, so a step of the wall clock expires nothing. The
// stored date is only for the next run, and is moved along with each step.
func (e *Engine) dateLocked(j *job) {
	now, set := e.cfg.Clock()
	if !set {
		return
	}
	now = now.Round(0)
	stored := time.Unix(j.Received, 0)
	if age := min(now.Sub(stored), 2*proto.MaxTTL); !j.dated && j.Received != 0 && age > time.Since(j.received) {
		j.received = time.Now().Add(-age)
	}
	j.dated = true
	if date := now.Add(-time.Since(j.received)); date.Sub(stored).Abs() > clockStep {
		j.Received = date.Unix()
		if err := e.amendLocked(j); err != nil {
			logx.Warnf("operation %d: %v", j.number, err)
		}
	}
}
