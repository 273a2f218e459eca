package agent

import (
	"context"
	"errors"

	"sm-agent/fsstate"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

// leaveDevice lets other jobs work while this one downloads.
func (t *task) leaveDevice() {
	t.update(func() { t.job.stage = downloading })
}

// awaitTurn returns when the task may use the device.
func (t *task) awaitTurn(ctx context.Context) error {
	t.update(func() {
		if t.job.stage != working {
			t.job.stage = ready
		}
	})
	return t.await(ctx, func() bool { return t.job.stage == working })
}

// commit returns nil when the task may change the device. From then on it
// cannot be held back or cancelled, and its record says that it is running.
func (t *task) commit(ctx context.Context) error {
	err := t.awaitTurn(ctx)
	if err != nil {
		return err
	}
	t.update(func() {
		if t.job.Cancelled != "" {
			err = errors.New(t.job.Cancelled)
			return
		}
		stale := t.job.kind == proto.KindSync && t.seen != t.commits // its plan is from before another change
		if t.job.Fetched = !t.job.Paused; stale || t.obstacleLocked(t.job) != "" {
			err = errParked
			return
		}
		if t.record.Phase != fsstate.Running {
			if err = t.saveLocked(fsstate.Running); err != nil && !t.job.committed {
				err = errors.New(notRecorded(err))
				return
			}
		}
		t.job.committed, err = true, nil
		t.commits++
	})
	return err
}

// park leaves the job to wait, in memory and on disk.
func (t *task) park() {
	t.update(func() {
		j := t.job
		if j.stage = parked; j.Cancelled != "" {
			j.settle(proto.Failure(j.Cancelled))
		}
		if j.committed || t.record.Phase == fsstate.Waiting && t.record.Control == j.Control {
			return
		}
		if err := t.saveLocked(fsstate.Waiting); err != nil {
			logx.Warnf("%v waits, but would not do so after a restart: %v", t.op, err)
		}
	})
}
