package web

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// progressBytes of a body count as progress even if they yield no content yet.
// A read may wait for a whole TLS record or HTTP chunk, and on a slow link that
// can take longer than the stall limit.
const progressBytes = 512

// watchdog cancels an exchange that makes no progress.
//
// A TLS handshake, a proxy's response and the response's headers must each be
// complete within the limit. Bytes that arrive meanwhile do not extend it, or a
// server could trickle them for ever. Bytes that are sent do extend it.
type watchdog struct {
	cancel context.CancelCauseFunc

	mu    sync.Mutex // guards the fields below
	timer *time.Timer
	// limit is 0 while the watchdog is stopped.
	limit time.Duration
	// awaited names what has to arrive.
	awaited string
	// recent counts the bytes received since the last progress, and total those since watch.
	recent, total int64
	// readErr is the error that ended reading from the connection.
	readErr error
}

// watch makes a connection from exchange.dial report to w.
func (w *watchdog) watch(conn net.Conn) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.total = 0
	for {
		secure, isTLS := conn.(*tls.Conn)
		if !isTLS {
			conn.(*watchedConn).watchdog.Store(w)
			return
		}
		conn = secure.NetConn()
	}
}

// awaitedBody is the one thing to wait for whose bytes count as progress.
const awaitedBody = "more of the body"

// start allows limit for what is awaited to arrive.
func (w *watchdog) start(limit time.Duration, awaited string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer == nil {
		w.timer = time.AfterFunc(limit, w.fire)
	}
	w.limit, w.awaited = limit, awaited
	w.extendLocked()
}

func (w *watchdog) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.limit = 0; w.timer != nil {
		w.timer.Stop()
	}
}

func (w *watchdog) extendLocked() {
	if w.recent = 0; w.limit > 0 {
		w.timer.Reset(w.limit)
	}
}

func (w *watchdog) fire() {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case w.limit == 0: // it was stopped as the timer fired
	case w.recent == 0:
		w.cancel(fmt.Errorf("silent for %v", w.limit))
	default:
		w.cancel(fmt.Errorf("stalled for %v while waiting for %s", w.limit, w.awaited))
	}
}

func (w *watchdog) noteRead(n int, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.recent, w.total, w.readErr = w.recent+int64(n), w.total+int64(n), err
	if w.awaited == awaitedBody && w.recent >= progressBytes {
		w.extendLocked()
	}
}

func (w *watchdog) noteWrite() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.extendLocked()
}

// traffic returns how many bytes have been received since watch, and the error that ended reading.
func (w *watchdog) traffic() (received int64, readErr error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.total, w.readErr
}

// watchedConn lies below TLS, and reports its traffic to the exchange that uses it.
type watchedConn struct {
	net.Conn
	watchdog atomic.Pointer[watchdog]
	bare     bool // see exchange
}

func (c *watchedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.watchdog.Load().noteRead(n, err)
	return n, err
}

// Write reports no error, and leaves that to the next Read. A server that refuses
// a request early closes the connection, and its response says more than the failed write.
// That holds only for HTTP.
func (c *watchedConn) Write(p []byte) (int, error) {
	if n, err := c.Conn.Write(p); err == nil {
		c.watchdog.Load().noteWrite()
	} else if c.bare {
		return n, err
	}
	return len(p), nil
}
