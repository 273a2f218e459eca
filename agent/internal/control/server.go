// Package control is the front for the device itself: a small part of HTTP/1.1
// on a Unix socket, and its client. docs/control.md describes the calls.
//
// It does without http.Server, for the size of the binary. Each connection has
// a goroutine, and nothing that is shared is held while one writes.
package control

import (
	"context"
	"errors"
	"io"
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
	maxConnections = 64
	// maxWaiting keeps clients that wait or follow from taking every connection.
	maxWaiting = 32
	// readTimeout is how long a whole request may take to come.
	readTimeout = 10 * time.Second
	// grace is how long an answer may take to go out when the agent stops.
	grace = time.Second
)

// Config holds the parts of a Server. All are required.
type Config struct {
	*host.Host
	Events  *events.Log
	Tracker *Tracker
	Tuner   Tuner
}

// Tuner has the settings of a running agent.
type Tuner interface {
	Current() *settings.Settings
	// Change stores and applies all of a change, or none. It reports whether the
	// agent will start afresh. A change that is wrong gives a WrongChange.
	Change(settings.Change) (restart bool, err error)
}

// WrongChange is a change of the settings that is refused.
type WrongChange struct{ Err error }

func (e WrongChange) Error() string { return e.Err.Error() }

// Server is an agent.Front. It takes its port's results even with no socket.
type Server struct {
	Config
	port    *agent.Port
	socket  *socket
	results results
	// Each of these has a place for each of its kind that may exist at once.
	connections, waiting, largeBody chan struct{}
}

// New makes the front, and the engine's port for it.
func New(cfg Config) *Server {
	return &Server{
		Config: cfg, port: cfg.Engine.Port(FrontName), results: results{dir: cfg.Settings.StateDir},
		connections: make(chan struct{}, maxConnections), waiting: make(chan struct{}, maxWaiting), largeBody: make(chan struct{}, 1),
	}
}

// Listen makes the socket, for Run to serve. An agent is of use without one.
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
		defer s.socket.close()
		running.Go(func() { s.accept(ctx, &running) })
	}
	_ = s.port.Deliver(ctx, s.results.deliver) // it only ends with ctx
}

func (s *Server) accept(ctx context.Context, running *sync.WaitGroup) {
	for ctx.Err() == nil {
		conn, err := s.socket.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			logx.Warnf("control socket: %v", err)
			time.Sleep(grace) // it is short of descriptors or memory
			continue
		}
		x := &exchange{conn: conn, status: http.StatusOK, freeRoom: func() {}}
		select {
		case s.connections <- struct{}{}:
			running.Go(func() {
				s.serve(ctx, x)
				<-s.connections
			})
		default: // a new socket has room for this, so it does not block
			x.finish(refuse(http.StatusServiceUnavailable, "the socket is at its limit of %d connections", maxConnections))
			conn.Close()
		}
	}
}

func (s *Server) serve(ctx context.Context, x *exchange) {
	var end context.CancelCauseFunc
	x.ctx, end = context.WithCancelCause(context.Background())
	defer end(nil)
	defer x.conn.Close()
	defer context.AfterFunc(ctx, func() {
		end(refuse(http.StatusServiceUnavailable, "the agent is stopping"))
		time.AfterFunc(grace, func() { x.conn.Close() })
	})()

	// A deadline can only fail to be set on a closed connection, whose reads fail too.
	_ = x.conn.SetReadDeadline(time.Now().Add(readTimeout))
	var err error
	if x.request, err = readRequest(x.conn, func() error { return s.makeRoom(x) }); err != nil {
		if x.freeRoom(); !errors.Is(err, io.EOF) {
			x.finish(err)
			// A client that is still sending would see a broken pipe, and not the answer.
			_, _ = x.conn.CloseWrite(), x.conn.SetReadDeadline(time.Now().Add(grace))
			_, _ = io.CopyN(io.Discard, x.conn, maxWire)
		}
		return
	}
	_ = x.conn.SetReadDeadline(time.Time{})
	go func() {
		awaitHangUp(x.conn)
		end(errors.New("the client has gone"))
	}()
	err = s.route(x)
	x.freeRoom()
	x.finish(err)
}

// makeRoom lets one large request be in memory at a time.
func (s *Server) makeRoom(x *exchange) error {
	select {
	case s.largeBody <- struct{}{}:
		x.freeRoom = func() {
			x.body, x.freeRoom = nil, func() {}
			<-s.largeBody
		}
		return x.conn.SetReadDeadline(time.Now().Add(readTimeout))
	case <-x.ctx.Done():
		return context.Cause(x.ctx)
	}
}
