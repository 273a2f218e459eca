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

// rollbackGrace is how long a rollback may go on after its call's context has ended. A trial
// that took all of plugin-timeout must not leave the old version without its activation.
const rollbackGrace = 10 * time.Second

// recoverChange finishes or undoes what an earlier call left. A command that fails is only
// logged. Otherwise the request that would fix the application could not run.
func (j job) recoverChange(ctx context.Context, atStart bool) error {
	l, err := j.links()
	if err != nil {
		return err
	}
	if l.trial == "" && l.previous == "" {
		return j.cleanUp()
	}
	if l.trial != "" {
		logx.Warnf("%s: undoing the unfinished install of %s, version %s", Type, j.name, text.Quote(versionIn(l.trial)))
	}
	if err := j.switchBack(); err != nil {
		return err
	}
	if err := j.activateCurrent(ctx); err != nil {
		if errors.Is(err, errGraceExpired) && atStart {
			return err // the agent may be stopping, so the record stays for one more try
		}
		warn(j.log, fmt.Errorf("%s: %w", j.name, err))
	}
	return j.cleanUp()
}

// finishChange ends a change that failed, or a removal. Like recoverChange, it can be
// interrupted at any point and repeated.
func (j job) finishChange(ctx context.Context) error {
	if err := j.switchBack(); err != nil {
		return err
	}
	err := j.activateCurrent(ctx)
	return joinErrors(err, j.cleanUp())
}

// switchBack takes current away from a version that is on trial.
func (j job) switchBack() error {
	switch l, err := j.links(); {
	case err != nil:
		return err
	case l.committed() == l.current:
		// The last step may not have been synced. A power cut must not undo it once a
		// version has been deleted because of it.
		return durable.SyncDir(j.dir)
	case l.previous == "":
		return j.unlink(currentLink)
	}
	return j.rename(previousLink, currentLink)
}

var errGraceExpired = errors.New("it was given no more time")

// activateCurrent runs the activation if a version has lost the link. That version is deleted
// only afterwards, so the command is pending for as long as it and the record exist.
func (j job) activateCurrent(ctx context.Context) error {
	graceCtx, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	defer cancel(nil)
	defer context.AfterFunc(ctx, func() { time.AfterFunc(j.plugin.grace, func() { cancel(errGraceExpired) }) })()

	switch l, err := j.links(); {
	case err != nil:
		return err
	case j.has(l.trial) && j.has(l.current):
		return j.activate(graceCtx, restoring, l.current)
	case j.has(l.trial):
		return j.activate(graceCtx, removing, l.trial)
	case j.has(l.previous) && l.current == "":
		return j.activate(graceCtx, removing, l.previous)
	}
	return nil
}

// cleanUp keeps or deletes the version that is no longer current, and then removes the links that
// record the change. No version may be on trial. Only what a link names is deleted, so other files stay.
func (j job) cleanUp() error {
	l, err := j.links()
	if err == nil && l.trial == "" && l.previous != "" {
		if err = j.retirePrevious(l); err == nil {
			l, err = j.links()
		}
	}
	if err != nil {
		return err
	}
	for _, dir := range []string{l.trial, l.previous} {
		if dir == l.current || dir == l.kept {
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
	if !j.settings.KeepPrevious || l.current == "" || l.kept == l.current || !j.has(l.kept) {
		if err := j.giveUpKept(l); err != nil {
			return err
		}
	}
	if l.current == "" {
		_ = syscall.Rmdir(j.dir) // only if it is empty
	}
	return nil
}
