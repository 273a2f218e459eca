package c8y

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"sm-agent/proto/smartrest"
)

// playBoth is play for both forms. A capital letter is the notification of an operation, which was created in the order of the alphabet.
func playBoth(script string) string {
	var q queues
	var decisions []string
	now := time.Unix(1e9, 0)
	for _, step := range strings.Split(strings.ReplaceAll(script, " ", ""), "") {
		r := smartrest.ParseRequest([]string{"528", "d", strings.ToLower(step), "1", "", "install"})
		switch {
		case step == ".":
			now = now.Add(time.Second)
		case step == "!":
			decision := "-"
			if start, ask, _ := q.next(now); ask {
				decision = "500"
				q.ask(now)
			} else if start != nil && start.ID != "" {
				decision = start.ID
				q.finish(requestID(start), now)
			} else if start != nil {
				decision = start.Operation.Groups[0].Modules[0].Name
				q.finish(newID(start.digest), now)
			}
			decisions = append(decisions, decision)
		case step == strings.ToLower(step):
			q.pending.add(r, now)
		default:
			r.ID, r.Created = step, step
			q.addIdentified(r, now)
		}
	}
	return strings.Join(decisions, " ")
}

func TestWhatIsNextWithIDs(t *testing.T) {
	stale, silent := strings.Repeat(".", int(maxAge/time.Second)+1), strings.Repeat(".", int(answerTimeout/time.Second)+1)
	for name, c := range map[string]struct{ script, want string }{
		"both forms run once":          {"aAbB.!!!", "A B -"},
		"listed twice":                 {"aAaA.!!", "A -"},
		"oldest first":                 {"BCA.!!!", "A B C"},
		"cancelled during a long wait": {"AB" + stale + "! B.!!", "500 B -"},
		"the id comes late":            {"a.! A.! .!", "a 500 -"},
		"and after the next 500":       {"a.! A.! A.! .!", "a 500 500 -"},
		"an identical one follows":     {"a.! A.! A.! A.!", "a 500 500 A"},
		"a 528 is ahead of its id":     {"A.!" + silent + "b.! B.!!", "A - B -"},
		"the ids stop coming":          {"A.!" + silent + "b.!" + silent + "! b.!!", "A - 500 b -"},
	} {
		if got := playBoth(c.script); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestOperationsBeyondTheQueueAreAskedFor(t *testing.T) {
	var q identified
	now := time.Unix(1e9, 0)
	for i := range maxPending + 1 {
		q.add(&cloudOperation{Request: &smartrest.Request{ID: strconv.Itoa(i)}, at: now})
	}
	for i := range maxPending {
		if start, _, _ := q.next(now); start == nil || start.ID != strconv.Itoa(i) {
			t.Fatalf("operation %d: got %v", i, start)
		}
	}
	if start, ask, _ := q.next(now); start != nil || !ask {
		t.Errorf("after the last: got %v, %t", start, ask)
	}
}
