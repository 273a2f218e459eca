// Package download brings the files of modules onto the device.
package download

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"

	"sm-agent/agent"
	"sm-agent/proto"
)

// Downloader is an agent.Fetcher.
type Downloader struct {
	dir string
}

// New returns a downloader that keeps its files in dir, and empties that.
func New(dir string) *Downloader {
	_ = os.RemoveAll(dir) // what is left will show when it is written to
	return &Downloader{dir}
}

// Fetch streams a file to disk.
func (d *Downloader) Fetch(ctx context.Context, what agent.Download) (string, error) {
	about, file := what.About, what.File
	u, err := url.Parse(file.URL)
	if err != nil || u.Scheme == "file" {
		return u.Path, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, file.URL, nil)
	if err != nil {
		return "", err
	}
	if file.Bearer != "" {
		request.Header.Set("Authorization", "Bearer "+file.Bearer)
	}
	request.Header.Set("Accept-Encoding", "identity")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return "", fmt.Errorf("%s: %w", u.Host, errors.Unwrap(err))
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s answered %s", u.Host, response.Status)
	}
	dir := filepath.Join(d.dir, strconv.FormatInt(about.Operation, 10))
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	ext := path.Ext(u.Path)
	if strings.Trim(ext, ".abcdefghijklmnopqrstuvwxyz0123456789") != "" {
		ext = ""
	}
	f, err := os.CreateTemp(dir, "*"+ext)
	if err != nil {
		return "", err
	}
	_, err = io.Copy(f, response.Body)
	return f.Name(), errors.Join(err, f.Close())
}

// Release removes an operation's files.
func (d *Downloader) Release(operation int64, _ bool) {
	_ = os.RemoveAll(filepath.Join(d.dir, strconv.FormatInt(operation, 10))) // the next start tries again
}

// Size does not ask.
func (d *Downloader) Size(context.Context, *proto.File) (proto.Size, error) {
	return proto.Size{Bytes: -1}, nil
}

// Sweep has nothing to do, since New empties the directory.
func (d *Downloader) Sweep(func(int64) bool) {}
