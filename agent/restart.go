package agent

import (
	"context"
	"errors"
	"fmt"
	"time"

	"sm-agent/fsstate"
	"sm-agent/proto"
)

// farewell is how long reports may take to go out before the agent goes down.
// What has not gone is sent afterwards.
const farewell = 2 * time.Second

// restart asks for a reboot. If that comes, the task ends with the agent, and
// the next start gives the verdict. So this only ever returns an error.
func (t *task) restart(ctx context.Context) (err error) {
	if err := t.commit(ctx); err != nil {
		return err
	}
	if t.record.BootID, err = t.cfg.Rebooter.BootID(); err != nil {
		return fmt.Errorf("the device was not restarted, because a restart could not be proved: %w", err)
	}
	if err := t.save(fsstate.Restarting); err != nil {
		return errors.New(notRecorded(err))
	}
	t.sayFarewell(ctx)

	timeout := t.currentPolicy().RestartTimeout
	wait, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	// The command is not stopped with the agent: that may be the shutdown's own doing.
	asked := make(chan error, 1)
	go func() { asked <- withTimeout(context.Background(), timeout, t.cfg.Rebooter.Reboot) }()
	select {
	case err = <-asked:
	case <-wait.Done():
	}
	if err == nil {
		<-wait.Done()
	}
	switch {
	case ctx.Err() != nil:
		return errStopping
	case wait.Err() == nil:
		return fmt.Errorf("the restart command failed: %w", err)
	}
	return fmt.Errorf("the device did not restart within %v (restart-timeout)", timeout)
}

func (t *task) sayFarewell(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, farewell)
	defer cancel()
	_ = t.Flush(ctx) // see farewell
}

func (e *Engine) restartVerdict(before string) proto.Result {
	now, err := e.cfg.Rebooter.BootID()
	switch {
	case err != nil:
		return proto.Failure("Could not tell whether the device restarted: " + err.Error())
	case before == "" || now == before:
		return proto.Failure("The agent restarted, but the device did not: the boot id is the same")
	}
	return proto.Result{Status: proto.Successful}
}
