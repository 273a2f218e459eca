package server

import (
	"errors"
	"io"
	"net"
	"net/http"
	"testing"
	"time"
)

func TestOnlyTheLongestIdleOfTooManyIsClosed(t *testing.T) {
	idle := newIdlers(2)
	var ours, theirs [4]net.Conn
	for i := range ours {
		ours[i], theirs[i] = net.Pipe()
	}
	idle.note(ours[0], http.StateIdle)
	idle.note(ours[1], http.StateIdle)
	idle.note(ours[0], http.StateActive)
	idle.note(ours[2], http.StateIdle)
	idle.note(ours[3], http.StateIdle)

	_ = theirs[1].SetDeadline(time.Now().Add(time.Minute)) // it fails if the pipe is closed already
	if _, err := theirs[1].Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the oldest: got %v, want EOF", err)
	}
	for _, i := range []int{0, 2, 3} {
		if err := theirs[i].SetDeadline(time.Time{}); err != nil {
			t.Errorf("connection %d: %v", i, err)
		}
		idle.note(ours[i], http.StateClosed)
	}
	if len(idle.places) != 0 || idle.queue.Len() != 0 {
		t.Errorf("%d closed connections are remembered", len(idle.places))
	}
}
