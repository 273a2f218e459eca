//go:build qemu

package arm

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
)

// series cuts one device again and again. The boot after a cut starts the next round.
type series struct {
	*device
	random   *rand.Rand
	plans    []plan
	cuts     int
	landings tally
	outcomes tally
	losses   tally
}

// plan is a kind of update, and where its next release comes from.
type plan struct {
	stepList
	next func() release
	// odds is its weight in a phase that both kinds have.
	odds int
}

// moment is when in a step the power goes, and what the disk then keeps.
type moment struct {
	// fraction is of the step's disk requests, which are densest at its commit points, or else of its time.
	fraction  float64
	byRequest bool
	// survival is the chance of each block in the disk's cache.
	survival float64
	blocks   *rand.Rand
}

type tally map[string]int

func (t tally) String() string {
	var text strings.Builder
	for _, key := range slices.Sorted(maps.Keys(t)) {
		fmt.Fprintf(&text, "%5d  %s\n", t[key], key)
	}
	return text.String()
}

func newSeries(d *device) *series {
	d.t.Logf("seed %d, %d MiB", *seed, *memory)
	return &series{device: d, random: rand.New(rand.NewPCG(*seed, 0)), landings: tally{}, outcomes: tally{}, losses: tally{}}
}

// runUncut runs an update with no cut, and adds its kind to those that are cut.
func (s *series) runUncut(p plan) {
	s.t.Helper()
	u := s.send(p.next())
	p.measure(s.machine)
	if outcome, err := s.verify(u); outcome != "successful, new version" {
		s.t.Fatalf("with no cut, the update of %s ended as %q: %v", u.name, outcome, err)
	}
	s.plans = append(s.plans, slices.Repeat([]plan{p}, p.odds)...)
}

func (s *series) appPlan() plan { return plan{appSteps(), s.nextApp, 4} }

// agentPlan has low odds because it is slow.
func (s *series) agentPlan() plan { return plan{agentSteps(), s.nextAgent, 1} }

// choose returns a step of the phase, by its plan and its index there.
func (s *series) choose(phase string) (plan, int) {
	for {
		p := s.plans[s.random.IntN(len(s.plans))]
		if i := s.random.IntN(len(p.stepList)); p.stepList[i].phase == phase {
			return p, i
		}
	}
}

func (s *series) newMoment() moment {
	return moment{
		fraction: s.random.Float64(), byRequest: s.random.IntN(3) > 0,
		survival: []float64{0, 0.5, 0.9, 1}[s.random.IntN(4)], blocks: rand.New(rand.NewPCG(s.random.Uint64(), 0)),
	}
}

// round sends an update, cuts it in the given phase, and returns the promise that was broken, if any.
func (s *series) round(phase string) error {
	s.t.Helper()
	// Every round draws the same amount, so that a seed's choices do not depend on timing.
	p, aim := s.choose(phase)
	first, second, twice := s.newMoment(), s.newMoment(), s.random.IntN(3) == 0

	from := len(s.output)
	u := s.send(p.next())
	var start line
	for _, passed := range p.stepList[:aim+1] {
		start = s.await(passed.marker)
	}
	end := never
	if aim+1 < len(p.stepList) {
		end = p.stepList[aim+1].marker
	}
	s.cutWithin(p.stepList[aim], start, end, first)
	reached := len(p.reached(s.output[from:]))
	found := s.boot(first)
	landed := p.stepList[reached-1]
	if reached == len(p.stepList) && !found.Recorded {
		landed = step{phase: "idle", name: "just after the delivery"}
	}
	s.count(u, landed)
	if err := s.verifyBoot(u, found); err != nil {
		return err
	}

	if twice && found.Recorded {
		s.cutWithin(recovery, s.stamp(""), never, second)
		found = s.boot(second)
		s.count(u, recovery)
		if err := s.verifyBoot(u, found); err != nil {
			return err
		}
	}
	outcome, err := s.verify(u)
	if err == nil {
		s.outcomes[u.name+": "+outcome]++
	}
	return err
}

// recovery is the agent's start with an update on the disk. Its length varies with what was cut.
var recovery = step{phase: "recovery", name: "starting after a cut", duration: time.Second, requests: 20}

// never is the end marker of a step that has none.
const never = "\n"

// cutWithin cuts at a moment of a step that began with start, or at once if a line holds end.
func (s *series) cutWithin(within step, start line, end string, at moment) {
	s.t.Helper()
	wait, request := time.Duration(at.fraction*float64(within.duration)), 0
	if at.byRequest && within.requests > 0 {
		wait, request = 2*within.duration+time.Second, start.requests+1+int(at.fraction*float64(within.requests))
	}
	dead := s.disk.FailAt(request)
	failed := make(chan struct{})
	timer := time.AfterFunc(time.Until(start.at.Add(wait)), func() {
		s.disk.Fail()
		close(failed)
	})
	if s.listen(end, dead); !timer.Stop() {
		<-failed
	}
	s.cut()
}

func (s *series) boot(after moment) inspection {
	s.t.Helper()
	if lost := s.disk.Restore(func() bool { return after.blocks.Float64() < after.survival }); lost > 0 {
		s.losses["cuts that also lost blocks in the disk's cache"]++
		s.losses["blocks lost there"] += lost
	}
	s.powerOn()
	return s.inspected("boot")
}

func (s *series) count(u update, landed step) {
	s.cuts++
	s.landings[landed.phase]++
	s.landings[landed.phase+": "+landed.name]++
	s.t.Logf("cut %d, in update %d (%s): %s: %s", s.cuts, u.id, u.name, landed.phase, landed.name)
}
