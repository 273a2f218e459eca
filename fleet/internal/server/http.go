package server

import (
	"container/list"
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"
)

// maxIdle bounds the memory of connections that devices leave open between polls.
const maxIdle = 5000

func serveHTTP(ctx context.Context, listener net.Listener, handler http.Handler, secure *tls.Config) error {
	server := &http.Server{
		Handler: handler, TLSConfig: secure, ReadHeaderTimeout: 20 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 32 << 10,
		ErrorLog: slog.NewLogLogger(slog.Default().Handler(), slog.LevelWarn), ConnState: newIdlers(maxIdle).note,
	}
	failed := make(chan error, 1)
	go func() {
		if secure != nil {
			failed <- server.ServeTLS(listener, "", "")
		} else {
			failed <- server.Serve(listener)
		}
	}()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	_ = server.Shutdown(grace) // a download that is cut is resumed
	<-failed
	return server.Close()
}

// idlers holds the connections that wait for a request, and closes the oldest of too many.
type idlers struct {
	most   int
	mu     sync.Mutex
	queue  list.List
	places map[net.Conn]*list.Element
}

func newIdlers(most int) *idlers { return &idlers{most: most, places: map[net.Conn]*list.Element{}} }

func (i *idlers) note(conn net.Conn, state http.ConnState) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.forget(conn); state == http.StateIdle {
		i.places[conn] = i.queue.PushBack(conn)
	}
	if i.queue.Len() > i.most {
		oldest := i.queue.Front().Value.(net.Conn)
		i.forget(oldest)
		go oldest.Close() // TLS may wait to say goodbye, and nothing depends on that
	}
}

func (i *idlers) forget(conn net.Conn) {
	if place := i.places[conn]; place != nil {
		i.queue.Remove(place)
		delete(i.places, conn)
	}
}
