package limit

import (
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"
)

func TestBurstThenRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := New(Rate{Burst: 2, Every: time.Minute})
		got := []time.Duration{l.Take("a"), l.Take("a"), l.Take("a"), l.Take("b")}
		time.Sleep(time.Minute)
		got = append(got, l.Take("a"), l.Take("a"))
		l.Return("a")
		if got = append(got, l.Take("a")); !slices.Equal(got, []time.Duration{0, 0, time.Minute, 0, 0, time.Minute, 0}) {
			t.Fatalf("waits: %v", got)
		}
	})
}

func TestMemoryIsBoundedAndABusyKeyIsKept(t *testing.T) {
	l := New(Rate{Burst: 1, Every: time.Hour})
	l.Take("busy")
	for i := range 2 * Keys {
		if l.Take(strconv.Itoa(i)); i%1000 == 0 && l.Take("busy") == 0 {
			t.Fatal("the busy key was forgotten")
		}
	}
	if l.full.Len() != Keys {
		t.Fatalf("%d keys", l.full.Len())
	}
}
