// Package blob keeps the bytes of artifacts, each under its SHA-256.
package blob

import (
	"context"
	"io"
	"os"
	"path/filepath"

	"sm-agent/internal/durable"
)

// Store is a place that every replica can reach. What is stored never changes.
type Store interface {
	// Put returns once the content would outlast a power cut.
	Put(ctx context.Context, sha256 string, content io.Reader, size int64) error
	// Open fails with fs.ErrNotExist for what is not there.
	Open(ctx context.Context, sha256 string) (io.ReadSeekCloser, error)
	// Delete takes what is not there as deleted.
	Delete(ctx context.Context, sha256 string) error
}

// Dir is a Store in a directory, which replicas may share.
type Dir string

// Put implements Store.
func (d Dir) Put(_ context.Context, sha256 string, content io.Reader, _ int64) error {
	if err := durable.MkdirAll(string(d)); err != nil {
		return err
	}
	// The name is its own, since another replica may be storing the same content.
	f, err := os.CreateTemp(string(d), ".upload")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name()) //nolint:errcheck // it has gone if all went well
	defer f.Close()
	if _, err := io.Copy(f, content); err != nil {
		return err
	} else if err := durable.Sync(f); err != nil {
		return err
	}
	return durable.Rename(f.Name(), filepath.Join(string(d), sha256))
}

// Open implements Store.
func (d Dir) Open(_ context.Context, sha256 string) (io.ReadSeekCloser, error) {
	return os.Open(filepath.Join(string(d), sha256))
}

// Delete implements Store.
func (d Dir) Delete(_ context.Context, sha256 string) error {
	return durable.Remove(filepath.Join(string(d), sha256))
}
