package download

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/url"
	"slices"
	"time"

	"sm-agent/agent/host"
	"sm-agent/agent/internal/backoff"
	"sm-agent/agent/internal/web"
	"sm-agent/internal/logx"
)

const (
	firstPause = time.Second
	// A link that has just carried goodProgress bytes is alive, so the next try follows after shortPause.
	goodProgress = 64 << 10
	shortPause   = 100 * time.Millisecond
)

// deviceFault is a failure of the device, such as a full disk. No mirror and no
// retry can help, and the partial file is removed.
type deviceFault struct{ error }

func (f deviceFault) Unwrap() error { return f.error }

func deviceError(err error) error {
	if err == nil {
		return nil
	}
	return deviceFault{err}
}

func isDeviceError(err error) bool {
	_, ok := errors.AsType[deviceFault](err)
	return ok
}

func temporary(u *url.URL, err error) error {
	if _, wrapped := errors.AsType[*web.Error](err); wrapped {
		return err
	}
	return &web.Error{Host: u.Host, Err: err, Temporary: true}
}

// mirrors returns the URLs to try for u: at least one, or an error.
func (d *Downloader) mirrors(ctx context.Context, u *url.URL) ([]*url.URL, error) {
	locations, err := d.host.Discovery.Endpoints(ctx, host.Download, web.Text(u))
	if err == nil && len(locations) == 0 {
		err = errors.New("there is none")
	}
	mirrors := make([]*url.URL, len(locations))
	for i := 0; i < len(locations) && err == nil; i++ {
		mirrors[i], err = parseURL(locations[i])
	}
	if err != nil {
		return nil, temporary(u, fmt.Errorf("no server was found: %w", err))
	}
	return mirrors, nil
}

// mirrorHistory is what earlier rounds have shown about the mirrors of a URL.
type mirrorHistory struct {
	preferred    string   // the mirror that last brought bytes
	refused      []string // the mirrors that failed permanently
	firstRefusal error    // the error of the first of them
}

// retry calls try with each mirror in turn, round after round, until one succeeds or
// all have failed for good. Only failures that bring no new bytes count against the limit.
func (f *fetch) retry(ctx context.Context, u *url.URL, try func(context.Context, *url.URL) error) error {
	var r mirrorHistory
	pauses := backoff.Backoff{First: firstPause}
	for failures := 0; ; {
		gained, err := f.round(ctx, &r, u, try)
		failure, _ := errors.AsType[*web.Error](err)
		if ctx.Err() != nil || failure == nil || !failure.Temporary {
			return err
		}
		s := f.current()
		if failures++; gained > 0 {
			failures = 0
			pauses.Reset()
		} else if failures > s.Retries {
			return fmt.Errorf("%w (tries: %d)", err, failures)
		}
		pauses.Max = s.MaxBackoff
		pause := pauses.Next()
		if asked := min(failure.RetryAfter, s.MaxBackoff); asked > 0 {
			pause = asked + rand.N(asked/10+1) // jitter, so that devices do not all return at once
		} else if gained >= goodProgress {
			pause = shortPause + rand.N(shortPause)
		}
		pause = min(pause, s.MaxBackoff)
		logx.Warnf("download of %s: %v; trying again in %v", f.about.Name, err, pause.Round(time.Millisecond))
		if err := deviceError(f.flush()); err != nil {
			return err
		}
		collectGarbage()
		if err := backoff.Sleep(ctx, pause); err != nil {
			return err
		}
	}
}

// round tries each mirror once. Its error is temporary if any of theirs is.
func (f *fetch) round(ctx context.Context, r *mirrorHistory, u *url.URL, try func(context.Context, *url.URL) error) (gained int64, err error) {
	mirrors, err := f.mirrors(ctx, u)
	if err != nil {
		return 0, err
	}
	if i := slices.IndexFunc(mirrors, func(m *url.URL) bool { return m.String() == r.preferred }); i > 0 {
		mirrors = slices.Concat(mirrors[i:], mirrors[:i])
	}
	var longest time.Duration
	for _, mirror := range mirrors {
		if slices.Contains(r.refused, mirror.String()) {
			continue
		}
		had, restarts := f.have, f.restarts
		tryErr := try(ctx, mirror)
		if tryErr == nil || ctx.Err() != nil || isDeviceError(tryErr) {
			return 0, tryErr
		}
		f.interrupted = true
		switch failure, _ := errors.AsType[*web.Error](tryErr); {
		case failure == nil || !failure.Temporary:
			r.refused, r.firstRefusal = append(r.refused, mirror.String()), cmp.Or(r.firstRefusal, tryErr)
		case f.have > had && f.restarts == restarts:
			r.preferred = mirror.String()
			return f.have - had, tryErr
		case err == nil || failure.RetryAfter > longest:
			err, longest = tryErr, failure.RetryAfter
		}
	}
	return 0, cmp.Or(err, r.firstRefusal)
}
