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

// performAlone runs an operation when there is no service, with an engine of its own.
func (in *invocation) performAlone(op proto.Operation) error {
	if in.faults != nil {
		return usageError{in.faults}
	}
	ctx, stop := untilSignal()
	defer stop()
	if op.Kind == proto.KindList {
		return in.listAlone(ctx)
	}
	progress := in.newProgress()
	h, err := in.assemble(progress.show)
	if err != nil {
		return err
	}
	defer h.close()
	port := h.Engine.Port(control.FrontName)
	h.Engine.Start()
	// A person who repeats a command means it, so the id does not make it a repeat.
	id := op.ID
	op.ID = ""
	number, err := port.Submit(agent.Request{Operation: op, Local: true})
	if err != nil {
		return err
	}

	outcome := errors.New("stopped before the operation had ended")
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
				outcome = in.printResult(op.Kind, id, &r.Result)
				stop()
			}
			return nil
		})
	})
	if waitForOrphans(ctx, in.settings) {
		runEngine(ctx, h.Engine, in.settings.StopTimeout)
	}
	within(lastWords, func() { _ = h.Engine.Flush(delivering) })
	stopDelivery()
	delivery.Wait()
	return outcome
}

// listAlone needs no state directory, so any user can run it.
func (in *invocation) listAlone(ctx context.Context) error {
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
