// Package control is the front for the device itself: an HTTP API on a Unix
// socket, and its client. docs/control.md describes the calls.
//
// No handler holds a shared lock while it writes, so a slow client delays nobody else.
package control

import (
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/agent/internal/events"
	"sm-agent/agent/settings"
	"sm-agent/internal/logx"
)

// FrontName is the name under which operations from the device itself are stored.
const FrontName = "local"

const (
	// maxWaiting keeps clients that wait or follow from taking every connection.
	maxWaiting = 32
	// readTimeout is how long a whole request may take to arrive.
	readTimeout = 10 * time.Second
	// gracePeriod is how long a client has to read its response, when the agent stops or refuses it early.
	gracePeriod = time.Second
)

// Config holds the parts of a Server. All are required.
type Config struct {
	*host.Host
	Events  *events.Log
	Tracker *Tracker
	Tuner   Tuner
}

// Tuner reads and changes the settings of a running agent.
type Tuner interface {
	Current() *settings.Settings
	// Change stores and applies all of a change, or none. It reports whether the
	// agent will restart. An invalid change returns a WrongChange.
	Change(settings.Change) (restart bool, err error)
}

// WrongChange is a change of the settings that is refused.
type WrongChange struct{ Err error }

func (e WrongChange) Error() string { return e.Err.Error() }

// Server is an agent.Front. It takes its port's results even with no socket.
type Server struct {
	Config
	port    *agent.Port
	routes  []route
	socket  *socket
	results results
	// These semaphores limit the clients that wait, and the large bodies in memory.
	waiting, largeBody chan struct{}
}

// New makes the front, and the engine's port for it.
func New(cfg Config) *Server {
	return &Server{
		Config: cfg, port: cfg.Engine.Port(FrontName), results: results{dir: cfg.Settings.StateDir},
		routes: routesOf(cfg.Engine), waiting: make(chan struct{}, maxWaiting), largeBody: make(chan struct{}, 1),
	}
}

// Listen makes the socket, for Run to serve. If that fails, the agent runs without it.
func (s *Server) Listen() {
	if s.Settings.Socket == "" {
		return
	}
	var err error
	if s.socket, err = listen(s.Settings.Socket, s.Settings.SocketGroup); err != nil {
		logx.Warnf("there is no control socket: %v", err)
	}
}

// Run serves until ctx ends.
func (s *Server) Run(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	if s.socket != nil {
		running.Go(func() { s.serve(ctx) })
	}
	_ = s.port.Deliver(ctx, s.results.deliver) // it only ends with ctx
}

// connKey is the context key of a request's conn.
type connKey struct{}

func (s *Server) serve(ctx context.Context) {
	requests, stopRequests := context.WithCancelCause(context.Background())
	server := &http.Server{
		Handler:     http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.handle(requests, w, r) }),
		ConnContext: func(ctx context.Context, c net.Conn) context.Context { return context.WithValue(ctx, connKey{}, c) },
		ReadTimeout: readTimeout,

		DisableGeneralOptionsHandler: true,
	}
	server.SetKeepAlivesEnabled(false)
	var serving sync.WaitGroup
	defer serving.Wait()
	serving.Go(func() { _ = server.Serve(&listener{s.socket, make(chan struct{}, maxConnections)}) }) // it ends with Shutdown

	<-ctx.Done()
	stopRequests(refuse(http.StatusServiceUnavailable, "the agent is stopping"))
	deadline, cancel := context.WithTimeout(context.Background(), gracePeriod)
	defer cancel()
	if server.Shutdown(deadline) != nil {
		_ = server.Close() // the clients that remain are cut off
	}
}

// handle replaces the request's context with a child of ctx. The one from http.Server
// also ends when a client only shuts down its sending side, and still reads.
func (s *Server) handle(ctx context.Context, rw http.ResponseWriter, req *http.Request) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	c := req.Context().Value(connKey{}).(*conn)
	w := &response{ResponseWriter: rw, conn: c, status: http.StatusOK}
	r := &request{Request: req.WithContext(ctx)}
	defer r.releaseBody()

	if err := r.read(c, s.largeBody); err != nil {
		r.releaseBody()
		writeRawError(c, err)
		c.discardInput()
		panic(http.ErrAbortHandler) // the server must not add a response of its own
	}
	go func() {
		c.waitForHangUp()
		cancel(errors.New("the client has gone"))
	}()
	if err := s.route(w, r); err != nil {
		w.writeError(err)
	}
}
