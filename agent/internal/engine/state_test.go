package engine

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
)

// reachable returns the states to which steps lead from one, without the banned steps.
func reachable(from state, banned ...step) map[state]bool {
	found := map[state]bool{from: true}
	for range transitions {
		for _, t := range transitions {
			if found[t.from] && !slices.Contains(banned, t.step) {
				found[t.to] = true
			}
		}
	}
	return found
}

// states returns every state of the table, in the order of its first row.
func states() (all []state) {
	for _, t := range transitions {
		if !slices.Contains(all, t.from) {
			all = append(all, t.from)
		}
	}
	return append(all, onTrial, delivered)
}

func TestEachStepHasOneResult(t *testing.T) {
	for _, row := range transitions {
		j := &job{state: row.from}
		if j.move(row.step); j.state != row.to || !slices.Contains(states(), row.to) {
			t.Errorf("%s, %s leads to %s, and the table says %s", row.from, row.step, j.state, row.to)
		}
	}
}

func TestEveryStateIsReachedAndLeadsToAnEnd(t *testing.T) {
	reached := reachable(queued)
	maps.Copy(reached, reachable(resuming))
	for _, s := range states() {
		if !reached[s] {
			t.Errorf("nothing leads to %s", s)
		}
		if s != onTrial && !reachable(s, drop)[delivered] {
			t.Errorf("no result is delivered after %s", s)
		}
	}
}

func TestTableKeepsItsPromises(t *testing.T) {
	for promise, broken := range map[string]bool{
		"only permit lets a new job change the device":  reachable(queued, permit)[changing],
		"a change is never held back once it has begun": reachable(changing)[waiting] || reachable(changing)[fetching],
		"a job with an outcome never runs":              reachable(concluded)[preparing] || reachable(concluded)[changing],
		"a result is stored before it is sent":          reachable(queued, store)[unsent],
		"every result comes from an outcome":            reachable(queued, conclude)[storing],
		"a change that has begun is not dropped":        changing.allows(drop) || resuming.allows(drop),
	} {
		if broken {
			t.Errorf("the table breaks the promise that %s", promise)
		}
	}
	for _, s := range states() {
		if s.pending() && !s.allows(conclude) {
			t.Errorf("a job that is %s cannot be cancelled", s)
		}
	}
}

func TestStepOutsideTheTableIsAFault(t *testing.T) {
	defer func() {
		if got := fmt.Sprint(recover()); !strings.Contains(got, "unsent cannot take the step permit") {
			t.Errorf("got %s", got)
		}
	}()
	(&job{state: unsent}).move(permit)
}

func TestManualShowsTheTable(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/architecture.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range states() {
		var steps []string
		for _, row := range transitions {
			if row.from == s {
				steps = append(steps, fmt.Sprintf("%s → %s", row.step, row.to))
			}
		}
		want := strings.TrimRight("| "+strings.Join(steps, "; "), " ") + " |\n"
		_, row, _ := strings.Cut(string(manual), "\n| **"+string(s)+"** |")
		if row, _, _ = strings.Cut(row, "\n"); !strings.HasSuffix(row+"\n", want) {
			t.Errorf("the row of %s should end in %s", s, want)
		}
	}
}
