package core

import (
	"fmt"
	"math"
)

// verdict is what is decided about a campaign. A run of waits with one cause is stored as one decision.
type verdict struct{ step, cause, reason string }

func (k *Campaign) current() *Group { return &k.Groups[max(k.Stage, 1)-1] }

func (k *Campaign) atLastStage() bool { return k.Stage == int64(len(k.Groups)) }

// quota is how many of total units the stages up to a number are to have. It rounds up, so a canary is never empty.
func (k *Campaign) quota(stage, total int64) int64 {
	percent := 0.0
	for _, g := range k.Groups[:stage] {
		percent += g.Rules.Percent
	}
	return min(int64(math.Ceil(float64(total)*percent/100-1e-6)), total)
}

func exceeds(part, whole int64, percent float64) bool {
	return float64(part)*100 > float64(whole)*percent+1e-6
}

// judge decides on a started campaign from its figures alone, and notes when its soak begins.
func (k *Campaign) judge(now Time) verdict {
	// A stage that has passed can still go wrong.
	for _, g := range k.Groups[:k.Stage] {
		if excess := g.excess(g.Figures.Total); excess != "" {
			return verdict{"canceled", "", fmt.Sprintf("Stopped: in stage %d, %s", g.Number, excess)}
		}
	}
	g := k.current()
	f := g.Figures
	reported, needed := f.Installed+f.InstallFailed, int64(math.Ceil(float64(f.Total)*g.Rules.MinReached/100-1e-6))
	wait := func(cause, format string, args ...any) verdict {
		return verdict{"waiting", cause, fmt.Sprintf("Stage %d is waiting: ", g.Number) + fmt.Sprintf(format, args...)}
	}
	switch {
	// An install need not wait for units, since later ones get its version anyway.
	case f.Total == 0 && !k.atLastStage() && (g.Number == 1 && !k.Install || g.MaxUnits > 0):
		return wait("units", "no unit that needs this version fits the stage yet")
	case reported < needed:
		return wait("share", "%d of %d units have reported, and %d must (%g%%)", reported, f.Total, needed, g.Rules.MinReached)
	case g.excess(reported) != "":
		return wait("failures", "of those that have reported, %s", g.excess(reported))
	}
	if g.Reached == 0 {
		g.Reached = now
	}
	if until := g.Reached + Time(math.Round(g.Rules.SoakDays*86400)); now < until && f.Total > 0 {
		return wait("soak", "statistics are gathered until %v", until)
	}
	outcome := fmt.Sprintf("%d of %d units installed, %d failed to install and %d failed to run",
		f.Installed, f.Total, f.InstallFailed, f.RunFailed)
	if k.atLastStage() {
		return verdict{"finished", "", "Finished: in the last stage, " + outcome}
	}
	return verdict{"advanced", "", fmt.Sprintf("Stage %d has passed: %s", g.Number, outcome)}
}

// excess says which failures are too many among some units, or returns "".
func (g *Group) excess(among int64) string {
	const format = "%d of %d units failed to %s (%.3g%%), and %g%% may"
	if n := g.Figures.InstallFailed; exceeds(n, among, g.Rules.MaxInstallFailures) {
		return fmt.Sprintf(format, n, among, "install", float64(n)*100/float64(among), g.Rules.MaxInstallFailures)
	} else if n := g.Figures.RunFailed; exceeds(n, among, g.Rules.MaxRunFailures) {
		return fmt.Sprintf(format, n, among, "run", float64(n)*100/float64(among), g.Rules.MaxRunFailures)
	}
	return ""
}
