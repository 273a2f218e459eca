// Package download brings the files of modules onto the device, whole and
// verified, over links that are slow, get cut, and lead to odd servers.
//
//	fetch.go      one file, from start to end
//	retry.go      mirrors, and the pauses between tries
//	transfer.go   the requests to one mirror
//	resume.go     which responses match the bytes kept, and when the file has ended
//	entry.go      a file on disk, and what of it survives a power cut
//	cache.go      the directory: entries of operations, kept entries and free space
package download

import (
	"context"
	"errors"
	"net/url"
	"os"
	"strings"
	"sync"

	"sm-agent/agent"
	"sm-agent/agent/host"
	"sm-agent/agent/settings"
	"sm-agent/proto"
)

// Downloader is an agent.Fetcher.
type Downloader struct {
	host      *host.Host
	trustKeys string
	// boot is the boot id, or empty if it is not known.
	boot        string
	cache       cache
	rateLimiter rateLimiter

	mu       sync.Mutex // guards the fields below
	settings settings.Download
}

var _ agent.Fetcher = (*Downloader)(nil)

// New returns a downloader. It writes nothing until it is used.
func New(h *host.Host) *Downloader {
	boot, _ := os.ReadFile(h.Settings.BootIDFile) // without it, each restart counts as a power cut
	return &Downloader{
		host: h, trustKeys: h.Settings.TrustKeys, boot: strings.TrimSpace(string(boot)),
		cache: cache{dir: h.Store.Dir("downloads")}, settings: h.Settings.Download,
	}
}

// SetSettings replaces the settings. The rate and the largest size apply at
// once, and the others from the next request or the next Release.
func (d *Downloader) SetSettings(s settings.Download) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.settings = s
}

// SetFreeSpace gives the last resort for a file that does not fit: a function that frees need
// bytes on the file system of dir, and returns how many it did. It comes before any Fetch.
func (d *Downloader) SetFreeSpace(free func(dir string, need int64) int64) { d.cache.freeSpace = free }

func (d *Downloader) current() settings.Download {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.settings
}

// Fetch implements agent.Fetcher.
func (d *Downloader) Fetch(ctx context.Context, what agent.Download) (string, error) {
	f := &fetch{progress: progress{emit: d.host.Emit, about: what.About}}
	path, err := f.run(ctx, d, what)
	if err != nil && ctx.Err() != nil {
		return "", context.Cause(ctx)
	} else if err != nil {
		f.report(proto.DownloadFailed, err.Error())
		return "", err
	}
	return path, nil
}

// Release implements agent.Fetcher.
func (d *Downloader) Release(operation int64, keep bool) {
	d.cache.release(operation, keep, d.current())
}

// Sweep implements agent.Fetcher.
func (d *Downloader) Sweep(live func(operation int64) bool) { d.cache.sweep(live, d.current()) }

// parseURL leaves out the parser's error, which quotes the URL.
func parseURL(location string) (*url.URL, error) {
	u, err := url.Parse(location)
	if err != nil {
		return nil, errors.New("the URL is not valid")
	}
	return u, nil
}
