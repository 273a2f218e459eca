package backoff

import (
	"context"
	"errors"
	"testing"
	"time"
)

func TestNextStaysWithinEachStep(t *testing.T) {
	for _, c := range []struct {
		first, most time.Duration
		steps       []time.Duration
	}{
		{first: 100, most: 500, steps: []time.Duration{100, 200, 400, 500, 500}},
		{first: 100, most: 30, steps: []time.Duration{30, 30}},
		{first: 1, most: 2, steps: []time.Duration{1, 2, 2}},
		{steps: []time.Duration{0, 0}},
	} {
		b := Backoff{First: c.first, Max: c.most}
		for range 200 {
			for _, step := range c.steps {
				if d := b.Next(); d < step/2 || d > step {
					t.Fatalf("%+v: a pause of %v at the step of %v", c, d, step)
				}
			}
			b.Reset()
		}
	}
}

func TestLongOutageNeitherOverflowsNorLosesJitter(t *testing.T) {
	b, seen := Backoff{First: time.Second, Max: time.Hour}, map[time.Duration]bool{}
	for i := range 200 {
		d := b.Next()
		if seen[d] = true; i > 12 && (d < b.Max/2 || d > b.Max) {
			t.Fatalf("pause %d is %v", i, d)
		}
	}
	if len(seen) < 100 {
		t.Errorf("only %d different pauses", len(seen))
	}
}

func TestSleep(t *testing.T) {
	ctx, cancel := context.WithCancelCause(t.Context())
	if err := Sleep(ctx, 0); err != nil {
		t.Errorf("got %v", err)
	}
	cause := errors.New("stopping")
	cancel(cause)
	if err := Sleep(ctx, time.Hour); !errors.Is(err, cause) {
		t.Errorf("got %v, want the cause", err)
	}
}
