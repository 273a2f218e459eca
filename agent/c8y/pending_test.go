package c8y

import (
	"strings"
	"testing"
	"time"

	"sm-agent/proto/smartrest"
)

// play runs a script on a clock of its own. A letter is an operation that is
// received, "." is one second, and "!" is a look at what is next. It returns each
// decision: the operation that is run, "500", or "-".
func play(script string) string {
	var p pending
	var decisions []string
	now := time.Unix(1e9, 0)
	for _, step := range strings.ReplaceAll(script, " ", "") {
		switch step {
		case '.':
			now = now.Add(time.Second)
		case '!':
			decision := "-"
			if start, ask, _ := p.next(now); ask {
				decision = "500"
				p.ask(now)
			} else if start != nil {
				decision = start.Operation.Groups[0].Modules[0].Name
				p.finish(start.digest, now)
			}
			decisions = append(decisions, decision)
		default:
			p.add(smartrest.ParseRequest([]string{"528", "d", string(step), "1", "", "install"}), now)
		}
	}
	return strings.Join(decisions, " ")
}

func TestWhatIsNext(t *testing.T) {
	stale, silent := strings.Repeat(".", int(maxAge/time.Second)+1), strings.Repeat(".", int(answerTimeout/time.Second))
	for name, c := range map[string]struct{ script, want string }{
		"in order, once the cloud is quiet": {"ab! .!!!", "- a b -"},
		"listed twice":                      {"aa.!! .!", "a 500 -"},
		"created twice":                     {"aa.!! a.! a.!!", "a 500 500 a -"},
		"a late repeat":                     {"aa.!! a.! .!" + silent + "!", "a 500 500 - -"},
		"a late repeat, and a new one":      {"aa.!! ab.! b.!!", "a 500 500 b -"},
		"cancelled during a long wait":      {"ab" + stale + "! b.!!", "500 b -"},
		"the only one is cancelled":         {"a" + stale + "!" + silent + "!", "500 -"},
		"the answer is lost":                {"aab.!! .!" + silent + "!", "a 500 - b"},
		"a new one ahead of the answer":     {"bab.! ab.!!", "500 a b"},
		"the same before and after another": {"bab.! bab.!! ab.!! b.!", "500 b 500 a 500 b"},
	} {
		if got := play(c.script); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
