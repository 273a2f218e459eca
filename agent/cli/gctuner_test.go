package cli

import (
	"runtime/debug"
	"testing"

	"sm-agent/proto"
)

func TestGCTunerYieldsToTheRuntimesVariables(t *testing.T) {
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(-1))
	defer debug.SetGCPercent(debug.SetGCPercent(100))
	for _, c := range []struct {
		gogc, limit string
		want        int
	}{{"", "", workGCPercent}, {"100", "", 100}, {"", "1GiB", 100}} {
		t.Setenv("GOGC", c.gogc)
		t.Setenv("GOMEMLIMIT", c.limit)
		newGCTuner().observe(proto.Event{Type: proto.OperationExecuting})
		if got := debug.SetGCPercent(100); got != c.want {
			t.Errorf("%+v: the percentage is %d", c, got)
		}
	}
}
