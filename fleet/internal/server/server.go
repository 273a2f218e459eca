// Package server puts the parts of sm-fleet together.
package server

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"sm-agent/fleet/internal/api"
	"sm-agent/fleet/internal/blob"
	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/db"
	"sm-agent/fleet/internal/ddi"
	"sm-agent/fleet/internal/jobs"
)

// Config holds the settings. docs/fleet.md describes them.
type Config struct {
	Version string
	DataDir string
	// Database is a postgres:// URL, or empty for SQLite in DataDir.
	Database string
	// PublicURL is how devices and browsers reach the server. If it is empty, each request tells.
	PublicURL   string
	MaxArtifact int64
	// PollInterval is what devices are told to sleep.
	PollInterval   time.Duration
	ReviewInterval time.Duration
	Clock          func() time.Time
}

// Defaults returns the settings that apply unless others are given.
func Defaults() Config {
	return Config{Version: "0.0.0-dev", MaxArtifact: 8 << 30, PollInterval: 5 * time.Minute, ReviewInterval: 30 * time.Second, Clock: time.Now}
}

// OpenFleet opens the data, and runs nothing. The caller closes its DB.
func OpenFleet(ctx context.Context, c Config) (*core.Fleet, error) {
	if err := os.MkdirAll(c.DataDir, 0o700); err != nil {
		return nil, fmt.Errorf("data directory: %w", err)
	}
	database, err := db.Open(ctx, cmp.Or(c.Database, filepath.Join(c.DataDir, "fleet.db")))
	if err != nil {
		return nil, err
	}
	return &core.Fleet{
		DB: database, Blobs: blob.Dir(filepath.Join(c.DataDir, "artifacts")), SpoolDir: c.DataDir,
		Clock: c.Clock, OnlineFor: 3 * c.PollInterval, Nudge: func(core.Nudge) {},
	}, nil
}

// Server is one replica.
type Server struct {
	Fleet   *core.Fleet
	handler http.Handler
	devices *ddi.Handler
	// tasks run for as long as the server does.
	tasks []func(context.Context) error
}

// New makes a server of a fleet.
func New(ctx context.Context, fleet *core.Fleet, c Config) (*Server, error) {
	runner, err := jobs.New(ctx, fleet, c.ReviewInterval)
	if err != nil {
		return nil, fmt.Errorf("jobs: %w", err)
	}
	s := &Server{Fleet: fleet}
	s.tasks = append(s.tasks, runner.Run, func(ctx context.Context) error {
		fleet.DB.Listen(ctx)
		return nil
	})
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", s.health)
	mux.Handle(api.Prefix+"/", api.New(fleet, api.Config{Version: c.Version, MaxArtifact: c.MaxArtifact, SecureCookie: strings.HasPrefix(c.PublicURL, "https:")}))
	s.handler = s.withDevices(c, mux)
	return s, nil
}

func (s *Server) health(w http.ResponseWriter, r *http.Request) {
	if _, err := s.Fleet.DB.Version(r.Context()); err != nil {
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
	web := &http.Server{Handler: s.handler, ReadHeaderTimeout: 20 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 32 << 10}
	group.Go(func() error {
		<-ctx.Done()
		grace, cancel := context.WithTimeout(context.Background(), 5*time.Second)
		defer cancel()
		_ = web.Shutdown(grace) // a download that is cut is resumed
		return web.Close()
	})
	group.Go(func() error {
		if err := web.Serve(listener); ctx.Err() == nil {
			return err
		}
		return nil
	})
	return group.Wait()
}
