package engine

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"sm-agent/fsstate"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

// lookAgain is how often the clock is read while a job waits. No timer can
// be trusted for longer, since the clock may step.
const lookAgain = 10 * time.Second

// ForRelease is the WaitsFor of an operation that needs Engine.Release.
const ForRelease = "the controller to release it"

// cause says what keeps a change from its next step.
type cause int

const (
	noObstacle cause = iota
	// downloadPaused and downloadNotStarted need Engine.Download.
	downloadPaused
	downloadNotStarted
	// held needs Engine.Unhold, and notReleased needs Engine.Release.
	held
	notReleased
	earlierChange
	clockNotSet
	windowClosed
)

// obstacle is a cause with its details.
type obstacle struct {
	cause cause
	holds string
	ahead int64
	opens time.Time
}

// String completes "waiting for".
func (o obstacle) String() string {
	switch o.cause {
	case downloadPaused:
		return "its download to be resumed"
	case downloadNotStarted:
		return "the controller to start its download"
	case held:
		return "the release of the hold by " + o.holds
	case notReleased:
		return ForRelease
	case earlierChange:
		return fmt.Sprintf("operation %d, which is ahead of it", o.ahead)
	case clockNotSet:
		return "the clock to be set"
	case windowClosed:
		return "the install window, which opens " + o.opens.Format("Mon 2006-01-02 15:04:05 MST")
	}
	return ""
}

// obstacleLocked says what keeps a job from its next step, which is to
// download or, once it has, to change the device.
func (e *Engine) obstacleLocked(j *job) obstacle {
	toDownload := j.traits.Downloads && !j.Fetched
	switch {
	case !j.isChange() || !j.state.pending():
		return obstacle{}
	case j.Paused:
		return obstacle{cause: downloadPaused}
	case toDownload && e.policy.Manual && !j.MayDownload:
		return obstacle{cause: downloadNotStarted}
	case toDownload:
		return obstacle{}
	}
	return e.changeObstacleLocked(j)
}

// changeObstacleLocked says what keeps a job that has its files from changing the device.
func (e *Engine) changeObstacleLocked(j *job) obstacle {
	switch {
	case len(e.holds) > 0:
		return obstacle{cause: held, holds: strings.Join(e.holdNamesLocked(), ", ")}
	case (e.policy.Manual && !j.Local || j.schedule.Trigger) && !j.MayInstall:
		return obstacle{cause: notReleased}
	}
	for _, ahead := range e.queue {
		if ahead == j {
			break
		} else if ahead.willChange() {
			return obstacle{cause: earlierChange, ahead: ahead.Number}
		}
	}
	// A change whose failure is not stored would run after a restart, and so after this one.
	for _, ahead := range e.unstored {
		if ahead.state == storing {
			return obstacle{cause: earlierChange, ahead: ahead.Number}
		}
	}
	return e.windowLocked(j)
}

func (e *Engine) windowLocked(j *job) obstacle {
	timetable, zone := j.schedule.Timetable, j.zone
	if timetable == nil && j.traits.Software && !j.urgent() {
		timetable, zone = e.policy.Timetable, e.policy.Zone
	}
	if timetable == nil {
		return obstacle{}
	}
	now, set := e.cfg.Clock()
	if now = now.In(cmp.Or(zone, time.UTC)); !set {
		return obstacle{cause: clockNotSet}
	} else if timetable.Open(now) {
		return obstacle{}
	}
	return obstacle{cause: windowClosed, opens: timetable.Next(now).Round(0)}
}

// waitLocked ends a job's task, and leaves the job to wait, in memory and on disk.
func (e *Engine) waitLocked(j *job) {
	if j.move(wait); j.task != nil { // it has none while the agent stops
		if j.task.cancel(errWaiting); j.phase == fsstate.Waiting && j.task.record.Control == j.Control {
			return
		}
	}
	if err := e.saveLocked(j, fsstate.Waiting); err != nil {
		logx.Warnf("operation %d waits, but may not do so after a restart: %v", j.Number, err)
	}
}

// reviewLocked tells of what each job waits for, and ends those that have waited
// too long. It returns when to look again, or 0 if no job is waiting.
func (e *Engine) reviewLocked() (next time.Duration) {
	for _, j := range e.queue {
		if j.state != queued && j.state != waiting || !j.isChange() {
			continue
		}
		o := e.obstacleLocked(j)
		if o.cause == noObstacle && (j.state == queued || j.age.dated) {
			continue
		}
		if j.age.redate(e.cfg.Clock, &j.Received) {
			if err := e.saveControlLocked(j); err != nil {
				logx.Warnf("operation %d: %v", j.Number, err)
			}
		}
		ttl := cmp.Or(j.schedule.TTL, e.policy.WaitLimit)
		left := ttl - time.Since(j.age.since)
		if left <= 0 {
			_ = e.cancelLocked(j, fmt.Sprintf("Expired after %v of waiting for %s", ttl, cmp.Or(o.String(), "its turn"))) // it is tried again with the result
			continue
		} else if o.cause == noObstacle {
			continue
		}
		if o != j.lastObstacle {
			j.lastObstacle = o
			e.cfg.Observe(j.event(proto.WindowWaiting, "for "+o.String()))
		}
		if o.cause == windowClosed {
			now, _ := e.cfg.Clock()
			left = min(left, max(o.opens.Sub(now), time.Millisecond))
		}
		next = min(cmp.Or(next, lookAgain), left)
	}
	return next
}
