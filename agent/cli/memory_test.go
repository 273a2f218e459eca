package cli

import (
	"runtime/metrics"
	"testing"
	"time"
)

var garbage []byte

func TestRestingAgentCollectsOnlyForGarbage(t *testing.T) {
	t.Setenv("GOGC", "")
	t.Setenv("GOMEMLIMIT", "")
	percent := func() int64 {
		sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		metrics.Read(sample)
		return int64(sample[0].Value.Uint64())
	}
	g := newGardener()
	g.rest()
	g.rest()
	g.alarm(1) // the first rest's, which the second has set off
	if percent() != -1 {
		t.Fatalf("at rest, GOGC is %d", percent())
	}
	for made := 0; percent() != 25; made++ {
		if made == 2000 {
			t.Fatalf("after 125 MiB of garbage, GOGC is %d", percent())
		}
		garbage = make([]byte, 64<<10)
		time.Sleep(time.Millisecond)
	}
	g.timer.Stop()
}
