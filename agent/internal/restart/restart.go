// Package restart is the handler that restarts the device. A restart is a trial:
// only the next start of the agent can tell whether it happened.
package restart

import (
	"context"
	"errors"
	"fmt"
	"time"

	"sm-agent/agent/internal/engine"
	"sm-agent/fsstate"
	"sm-agent/internal/jsonx"
	"sm-agent/proto"
)

const (
	trial = string(fsstate.Restarting)
	// flushTimeout is how long reports may take to go out before the agent goes down.
	// What has not gone is sent afterwards.
	flushTimeout = 2 * time.Second
)

// Rebooter restarts the device.
type Rebooter interface {
	// BootID returns text that is different after each boot.
	BootID() (string, error)
	// Reboot asks for the restart, and may return before it happens.
	Reboot(ctx context.Context) error
}

// Handler runs the kind restart.
type Handler struct{ Rebooter Rebooter }

// Traits implements engine.Handler.
func (Handler) Traits() engine.Traits {
	return engine.Traits{Kind: proto.KindRestart, Access: engine.Changes, Trials: []string{trial}}
}

// Validate implements engine.Handler. A restart has no fields of its own.
func (Handler) Validate(*proto.Operation) error { return nil }

// Run asks for a reboot. If that comes, the task ends with the agent. So Run only ever returns an error.
func (h Handler) Run(ctx context.Context, t *engine.Task) (none proto.Result, err error) {
	if err := t.Permit(ctx); err != nil {
		return none, err
	}
	bootID, err := h.Rebooter.BootID()
	if err != nil {
		return none, fmt.Errorf("the device was not restarted, because a restart could not be proved: %w", err)
	}
	if err := t.BeginTrial(trial, jsonx.Marshal(func(w *jsonx.Writer) { w.String("bootId", bootID) })); err != nil {
		return none, engine.NotRecorded(err)
	}
	ctx, cancel := t.UntilStop(ctx)
	defer cancel()
	_ = engine.WithTimeout(ctx, flushTimeout, t.Flush) // see flushTimeout
	return none, h.reboot(ctx, t.Policy().RestartTimeout)
}

func (h Handler) reboot(ctx context.Context, timeout time.Duration) (err error) {
	wait, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	// The command is not stopped with the agent: that may be the shutdown's own doing.
	asked := make(chan error, 1)
	go func() { asked <- engine.WithTimeout(context.WithoutCancel(ctx), timeout, h.Rebooter.Reboot) }()
	select {
	case err = <-asked:
	case <-wait.Done():
	}
	if err == nil {
		<-wait.Done()
	}
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case wait.Err() == nil:
		return fmt.Errorf("the restart command failed: %w", err)
	}
	return fmt.Errorf("the device did not restart within %v (restart-timeout)", timeout)
}

// Resume succeeds if the boot id has changed.
func (h Handler) Resume(_ context.Context, t *engine.Task) (none proto.Result, err error) {
	before := jsonx.Root(t.Checkpoint()).String("bootId")
	now, err := h.Rebooter.BootID()
	if err != nil {
		return none, fmt.Errorf("could not tell whether the device restarted: %w", err)
	} else if before == "" || now == before {
		return none, errors.New("the agent restarted, but the device did not: the boot id is the same")
	}
	return none, nil
}
