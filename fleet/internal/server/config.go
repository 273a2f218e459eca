package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"sm-agent/fleet/internal/api"
	"sm-agent/fleet/internal/blob"
	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/db"
)

// Config holds the settings. docs/fleet-server.md describes them.
type Config struct {
	Version string
	DataDir string
	// Database is a postgres:// URL, or empty for SQLite in DataDir.
	Database string
	// Artifacts is a directory or an s3:// URL, or empty for a directory in DataDir.
	Artifacts string
	// PublicURL is how devices and browsers reach the server. If it is empty, each request tells.
	PublicURL string
	// TLSCert and TLSKey are PEM files, or both empty.
	TLSCert, TLSKey string
	TrustedProxies  []netip.Prefix
	MaxArtifact     int64
	Limits          api.Limits
	// PollInterval is what devices are told to sleep.
	PollInterval   time.Duration
	ReviewInterval time.Duration
	Clock          func() time.Time
	// NoJobs leaves each Review to the caller.
	NoJobs bool
}

// Defaults returns the settings that apply unless others are given.
func Defaults() Config {
	return Config{
		Version: "0.0.0-dev", MaxArtifact: 8 << 30, Limits: api.DefaultLimits,
		PollInterval: 5 * time.Minute, ReviewInterval: 30 * time.Second, Clock: time.Now,
	}
}

// SQLiteFile is the database unless there is a Database.
func (c Config) SQLiteFile() string { return filepath.Join(c.DataDir, "fleet.db") }

func (c Config) makeDataDir() error {
	if err := os.MkdirAll(c.DataDir, 0o700); err != nil {
		return fmt.Errorf("data directory: %w", err)
	}
	return nil
}

// OpenFleet opens the data, and runs nothing. The caller closes its DB.
func OpenFleet(ctx context.Context, c Config) (*core.Fleet, error) {
	if err := c.makeDataDir(); err != nil {
		return nil, err
	}
	blobs, err := blob.Open(ctx, cmp.Or(c.Artifacts, filepath.Join(c.DataDir, "artifacts")))
	if err != nil {
		return nil, fmt.Errorf("artifacts: %w", err)
	}
	// SQLite would let all read a new file. One that exists is not opened: closing it would drop this process's locks on it.
	if c.Database == "" {
		if file, err := os.OpenFile(c.SQLiteFile(), os.O_CREATE|os.O_EXCL, 0o600); err == nil {
			file.Close()
		}
	}
	database, err := db.Open(ctx, cmp.Or(c.Database, c.SQLiteFile()))
	if err != nil {
		return nil, err
	}
	return &core.Fleet{
		DB: database, Blobs: blobs, SpoolDir: c.DataDir, Clock: c.Clock, OnlineFor: 3 * c.PollInterval, Nudge: func(core.Nudge) {},
	}, nil
}

// Lock keeps a second server from an SQLite database, since neither would hear of the other's changes. A kill releases it too.
func Lock(c Config) (release func(), err error) {
	if c.Database != "" {
		return func() {}, nil
	} else if err := c.makeDataDir(); err != nil {
		return nil, err
	}
	dir, err := os.Open(c.DataDir)
	if err != nil {
		return nil, err
	} else if err = syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err == nil {
		return func() {
			_ = syscall.Flock(int(dir.Fd()), syscall.LOCK_UN) // a child that is being started would hold it past the close
			dir.Close()
		}, nil
	}
	if dir.Close(); errors.Is(err, syscall.EWOULDBLOCK) {
		return nil, fmt.Errorf("another sm-fleet is using %s; stop it, or give another --data-dir (replicas need PostgreSQL)", c.DataDir)
	}
	return nil, fmt.Errorf("lock %s: %w", c.DataDir, err)
}
