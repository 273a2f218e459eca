package engine

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"sm-agent/internal/disktest"
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Error(err)
	}
}

// wantHeldFor lets time pass, and checks that the last hold ends then and no sooner.
func wantHeldFor(t *testing.T, e *Engine, left time.Duration) {
	t.Helper()
	time.Sleep(left - time.Second)
	if synctest.Wait(); len(e.Status().Holds) == 0 {
		t.Errorf("the hold has ended before %v", left)
	}
	time.Sleep(2 * time.Second)
	if synctest.Wait(); len(e.Status().Holds) > 0 {
		t.Errorf("the hold stands after %v", left)
	}
}

func TestHoldEndsAtItsLimitUnlessItIsRenewed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		wantResults(t, runAgent(disktest.New(), scripted{run: permitOnly}, func(e *Engine, p *Port, _ func()) {
			check(t, e.HoldFor("pump", time.Minute))
			submit(p)
			time.Sleep(50 * time.Second)
			check(t, e.HoldFor("pump", time.Minute))
			wantHeldFor(t, e, time.Minute)
		}), "")
	})
}

func TestHoldCountsTheTimeThatTheAgentIsOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := disktest.New()
		runAgent(disk, scripted{}, func(e *Engine, _ *Port, _ func()) { check(t, e.HoldFor("pump", time.Hour)) })
		time.Sleep(40 * time.Minute)
		runAgent(disk, scripted{}, func(e *Engine, _ *Port, _ func()) { wantHeldFor(t, e, 20*time.Minute) })
		runAgent(disk, scripted{}, func(e *Engine, _ *Port, _ func()) {
			if note := e.cfg.Store.Note(holdsNote); note != nil {
				t.Errorf("the first release would still find %s", note)
			}
		})
	})
}

func TestStepOfTheClockEndsNoHold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		runAgent(disktest.New(), scripted{}, func(e *Engine, _ *Port, _ func()) {
			check(t, e.HoldFor("pump", time.Hour))
			e.update(func() { e.cfg.Clock = func() (time.Time, bool) { return time.Now().AddDate(1, 0, 0), true } })
			if s := e.Status(); s.HoldDetails[0].Old(s.Time) || s.HoldDetails[0].Until.Sub(s.Time) != time.Hour {
				t.Errorf("at %v: %+v", s.Time, s.HoldDetails)
			}
			wantHeldFor(t, e, time.Hour)
		})
	})
}

func TestHoldWithNoLimitGrowsOldUntilThePolicyHasOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		runAgent(disktest.New(), scripted{}, func(e *Engine, _ *Port, _ func()) {
			check(t, e.HoldFor("pump", time.Minute), e.Hold("pump"))
			time.Sleep(oldHold)
			if s := e.Status(); len(s.HoldDetails) != 1 || !s.HoldDetails[0].Old(s.Time) || !s.HoldDetails[0].Until.IsZero() {
				t.Fatalf("after a day: %+v", s.HoldDetails)
			}
			e.SetPolicy(Policy{HoldLimit: oldHold + time.Hour})
			wantHeldFor(t, e, time.Hour)
		})
	})
}
