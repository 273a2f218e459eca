package cli

import (
	"context"
	"errors"
	"sync"

	"sm-agent/agent"
	"sm-agent/agent/internal/control"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

// performLocal runs an operation in this process, with an engine of its own. It is used when no service runs.
func (in *invocation) performLocal(op proto.Operation) error {
	if in.settingsErr != nil {
		return usageError{in.settingsErr}
	}
	ctx, stop := untilSignal()
	defer stop()
	if op.Kind == proto.KindList {
		return in.listLocal(ctx)
	}
	progress := in.newProgress()
	h, err := in.assemble(progress.show)
	if err != nil {
		return err
	}
	defer h.close()
	port := h.Engine.Port(control.FrontName)
	h.Engine.Start()
	// A person who repeats a command wants it to run again, so the id is not used to detect a repeat.
	id := op.ID
	op.ID = ""
	number, err := port.Submit(agent.Request{Operation: op, Local: true})
	if err != nil {
		return err
	}

	resultErr := errors.New("stopped before the operation had ended")
	delivering, stopDelivery := context.WithCancel(context.Background())
	var delivery sync.WaitGroup
	delivery.Go(func() {
		_ = port.Deliver(delivering, func(_ context.Context, r *agent.Report) error { // it ends by stopDelivery
			switch {
			case r.Result.Status == proto.Executing:
			case r.Number != number:
				logx.Warnf("an earlier %v ended as %s %s", &r.Operation, r.Result.Status, r.Result.Reason)
			default:
				progress.clear()
				resultErr = in.printResult(op.Kind, id, &r.Result)
				stop()
			}
			return nil
		})
	})
	if waitForOrphans(ctx, in.settings) {
		runEngine(ctx, h.Engine, in.settings.StopTimeout)
	}
	waitAtMost(shutdownTimeout, func() { _ = h.Engine.Flush(delivering) })
	stopDelivery()
	delivery.Wait()
	return resultErr
}

// listLocal needs no state directory, so any user can run it.
func (in *invocation) listLocal(ctx context.Context) error {
	finder, err := in.newFinder()
	if err != nil {
		return err
	}
	timeout := in.settings.PluginTimeout
	result := proto.Result{Status: proto.Successful}
	if result.List, err = agent.List(ctx, finder.Find(ctx, timeout), timeout); err != nil {
		return err
	}
	return in.printResult(proto.KindList, "", &result)
}
