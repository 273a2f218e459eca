package archive

import (
	"context"
	"errors"
	"fmt"
	"time"

	"sm-agent/internal/proc"
)

// action tells a command why it is run.
type action string

const (
	installing action = "install"
	restoring  action = "restore"
	removing   action = "remove"
)

// The pause between health checks doubles from the first to the longest.
const (
	firstPause   = 100 * time.Millisecond
	longestPause = 2 * time.Second
)

// run passes the facts as variables only. A standard command then needs no wrapper
// to ignore them, and nothing from a request is ever part of a command line.
func (j job) run(ctx context.Context, words []string, why action, dir string) error {
	if len(words) == 0 {
		return nil
	}
	return proc.Run(ctx, proc.Command{Path: words[0], Args: words[1:], Dir: j.path(dir), Log: j.log, Env: []string{
		"SM_APP_ACTION=" + string(why),
		"SM_APP_NAME=" + j.name,
		"SM_APP_VERSION=" + versionIn(dir),
		"SM_APP_DIR=" + j.path(dir),
		"PWD=" + j.path(dir),
	}})
}

func (j job) activate(ctx context.Context, why action, dir string) error {
	h, err := j.findHook(activateHook, dir)
	if err != nil {
		return err
	} else if err := j.run(ctx, h.words, why, dir); err != nil {
		return fmt.Errorf("%s failed to %s it: %w", h.name, why, err)
	}
	return nil
}

// awaitHealth runs the health check until it succeeds, or its time is up.
func (j job) awaitHealth(ctx context.Context, dir string) error {
	h, err := j.findHook(healthHook, dir)
	if err != nil {
		return err
	}
	timeout := j.settings.HealthTimeout
	healthCtx, cancel := context.WithTimeoutCause(ctx, timeout, errHealthTimeout)
	defer cancel()
	var last error
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		err := j.run(healthCtx, h.words, installing, dir)
		if err == nil {
			return nil
		}
		// A check that was cut off says less than the one before it.
		if last == nil || healthCtx.Err() == nil {
			last = err
		}
		select {
		case <-time.After(pause):
		case <-healthCtx.Done():
			if ctx.Err() != nil {
				return fmt.Errorf("the health check was stopped: %w", context.Cause(ctx))
			}
			return fmt.Errorf("the health check did not pass within %v (archive-health-timeout): %w", timeout, last)
		}
	}
}

var errHealthTimeout = errors.New("the command did not end")
