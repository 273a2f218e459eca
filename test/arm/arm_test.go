//go:build qemu

// Package arm runs the agent on Debian's ARM kernel under QEMU, and cuts its
// power. See docs/power-cuts.md.
package arm

import (
	"flag"
	"os"
	"os/signal"
	"testing"

	"sm-agent/test/rig"
)

var (
	seed   = flag.Uint64("seed", 1, "chooses the moments of the cuts, and what the disk loses")
	cuts   = flag.Int("cuts", 6, "how often to cut the power")
	memory = flag.Int("memory", 64, "the guest's RAM, in MiB")
)

func TestMain(m *testing.M) { rig.Main(m) }

// TestUpdatesAndPowerCuts begins with updates that are not cut, which is all that -cuts 0 runs.
func TestUpdatesAndPowerCuts(t *testing.T) {
	s := newSeries(newDevice(t, released))
	s.run("! touch /usr/bin/sm-agent && ! mount -o remount,rw /")
	s.runUncut(s.appPlan())
	s.runUncut(s.appPlan())
	s.plans = nil // the first two installs have no oldest version to delete
	s.runUncut(s.agentPlan())
	s.runUncut(s.appPlan())
	from := len(s.output)
	s.run("grep -h -e MemTotal -e MemAvailable -e VmHWM /proc/meminfo /proc/$(pidof sm-agent)/status")
	t.Logf("memory:\n%s", transcript(s.output[from:]))

	defer func() { t.Logf("%d cuts landed in:\n%v\noutcomes:\n%v\n%v", s.cuts, s.landings, s.outcomes, s.losses) }()
	interrupt, stop := signal.NotifyContext(t.Context(), os.Interrupt)
	defer stop()
	phases := []string{download, install, delivery, selfUpdate}
	for round := 0; s.cuts < *cuts; round++ {
		if interrupt.Err() != nil {
			t.Errorf("interrupted after %d of %d cuts", s.cuts, *cuts)
			break
		}
		if round > 0 && round%len(phases) == 0 {
			s.resumeInterruptedUpdates(!s.resumes)
		}
		rig.Check(t, s.round(phases[round%len(phases)]))
	}
	for id := 1; id <= s.updates; id++ {
		_, err := s.finalStatus(id) // a later cut may have brought an update back
		rig.Check(t, err)
	}
}

func TestBuildWithoutFsyncIsCaught(t *testing.T) {
	const limit = 12
	s := newSeries(newDevice(t, withoutFsync(t)))
	s.runUncut(s.appPlan())
	for phases := []string{install, delivery}; s.cuts < limit; {
		s.run("sync") // so that only the update that is cut can be to blame
		if err := s.round(phases[s.updates%len(phases)]); err != nil {
			t.Logf("caught at cut %d: %v", s.cuts, err)
			return
		}
	}
	t.Errorf("%d cuts did not tell a build without fsync from the release", s.cuts)
}
