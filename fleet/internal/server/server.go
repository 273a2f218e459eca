// Package server puts the parts of sm-fleet together.
package server

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"sm-agent/fleet/internal/api"
	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/ddi"
	"sm-agent/fleet/internal/jobs"
	"sm-agent/fleet/internal/web"
)

// Server is one replica.
type Server struct {
	Fleet   *core.Fleet
	handler http.Handler
	devices *ddi.Handler
	metrics *prometheus.Registry
	// tls is nil for plain HTTP.
	tls *tls.Config
	// tasks run for as long as the server does.
	tasks []func(context.Context) error
}

// New makes a server of a fleet.
func New(ctx context.Context, fleet *core.Fleet, c Config) (s *Server, err error) {
	s = &Server{Fleet: fleet, metrics: prometheus.NewRegistry()}
	if s.tls, err = newTLS(c.TLSCert, c.TLSKey); err != nil {
		return nil, err
	}
	s.tasks = append(s.tasks, func(ctx context.Context) error {
		fleet.DB.Listen(ctx)
		return nil
	})
	if !c.NoJobs {
		runner, err := jobs.New(ctx, fleet, c.ReviewInterval)
		if err != nil {
			return nil, fmt.Errorf("jobs: %w", err)
		}
		s.tasks = append(s.tasks, runner.Run)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", s.health)
	mux.Handle("GET /metrics", s.forAdmins(s.metricsHandler()))
	mux.Handle(api.Prefix+"/", s.counted(api.New(fleet, api.Config{
		Version: c.Version, MaxArtifact: c.MaxArtifact, PublicURL: c.PublicURL, TrustedProxies: c.TrustedProxies, Limits: c.Limits,
	})))
	mux.Handle("/", web.New(fleet)) // it takes what no other pattern does
	s.handler = s.withDevices(c, withDeadlines(c.Limits, mux))
	s.collect(c.Version)
	return s, nil
}

// withDeadlines bounds a client that stops sending or reading. A handler that moves a file sets its own.
func withDeadlines(l api.Limits, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		connection := http.NewResponseController(w)
		if r.ContentLength != 0 { // also for one that is refused, since the server reads what is left
			_ = connection.SetReadDeadline(time.Now().Add(l.Patience))
		}
		_ = connection.SetWriteDeadline(time.Now().Add(2*l.Patience + l.Work)) // it fails only if the client has gone
		next.ServeHTTP(w, r)
	})
}

func (s *Server) health(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), 5*time.Second)
	defer cancel()
	if _, err := s.Fleet.DB.Version(ctx); err != nil {
		http.Error(w, "the database does not answer", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

// Serve runs until ctx ends.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, task := range s.tasks {
		group.Go(func() error { return task(ctx) })
	}
	group.Go(func() error { return serveHTTP(ctx, listener, s.handler, s.tls) })
	return group.Wait()
}
