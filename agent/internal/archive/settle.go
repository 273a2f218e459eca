package archive

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"sm-agent/internal/durable"
	"sm-agent/internal/logx"
	"sm-agent/internal/text"
)

// lastChance is how long going back may outlast its call. A trial that took all
// of plugin-timeout must not leave the old version without its activation.
const lastChance = 10 * time.Second

// resume brings to rest what an earlier call left. A command that fails then is
// only logged, or the request that would mend the application could not run.
func (j job) resume(ctx context.Context) error {
	l, err := j.links()
	if err != nil {
		return err
	}
	if l.trial == "" && l.previous == "" {
		return j.tidy()
	}
	if l.trial != "" {
		logx.Warnf("%s: undoing the unfinished install of %s, version %s", Type, j.name, text.Quote(versionIn(l.trial)))
	}
	if err := j.switchBack(); err != nil {
		return err
	}
	if err := j.announce(ctx); err != nil {
		if errors.Is(err, errCutOff) {
			return err // the record stays, for the next start
		}
		warn(j.log, fmt.Errorf("%s: %w", j.name, err))
	}
	return j.tidy()
}

// settle ends a change that failed, or a removal. Like resume, it can be cut at
// any point and done again.
func (j job) settle(ctx context.Context) error {
	if err := j.switchBack(); err != nil {
		return err
	}
	err := j.announce(ctx)
	return also(err, j.tidy())
}

// switchBack takes current away from a version that is on trial.
func (j job) switchBack() error {
	switch l, err := j.links(); {
	case err != nil:
		return err
	case l.proven() == l.current:
		// The last step may not have been synced, and must not come undone once
		// a version has been deleted on the strength of it.
		return durable.SyncDir(j.dir)
	case l.previous == "":
		return j.unlink(currentLink)
	}
	return j.rename(previousLink, currentLink)
}

var errCutOff = errors.New("it was given no more time")

// announce runs archive-activate if a version has lost the link. That version
// is deleted only afterwards, so while it is there the command is still owed.
func (j job) announce(ctx context.Context) error {
	longer, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	defer cancel(nil)
	defer context.AfterFunc(ctx, func() { time.AfterFunc(lastChance, func() { cancel(errCutOff) }) })()

	switch l, err := j.links(); {
	case err != nil:
		return err
	case j.has(l.trial) && j.has(l.current):
		return j.activate(longer, restoring, l.current)
	case j.has(l.trial):
		return j.activate(longer, removing, l.trial)
	case j.has(l.previous) && l.current == "":
		return j.activate(longer, removing, l.previous)
	}
	return nil
}

// tidy deletes the version that lost, and then the record. No version is on
// trial. Only what a link names is deleted, so other files in the directory stay.
func (j job) tidy() error {
	l, err := j.links()
	if err != nil {
		return err
	}
	for _, dir := range []string{l.trial, l.previous} {
		if dir == l.current {
			dir = ""
		}
		if err := j.discard(dir); err != nil {
			return err
		}
	}
	for _, link := range []string{nextLink, previousLink, trialLink} {
		if err := j.unlink(link); err != nil {
			return err
		}
	}
	if l.current == "" {
		_ = syscall.Rmdir(j.dir) // only if it is empty
	}
	return nil
}
