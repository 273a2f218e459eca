package cli

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/internal/control"
	"sm-agent/agent/internal/notify"
	"sm-agent/agent/internal/selfupdate"
	"sm-agent/agent/settings"
	"sm-agent/internal/logx"
	"sm-agent/internal/proc"
	"sm-agent/proto"
)

// Once the engine has stopped, its last reports and the fronts' goodbyes each
// get this long. Whatever is not sent is on disk.
const lastWords = 1500 * time.Millisecond

// serve is the command run. The settings are judged only once it is known which
// binary runs, since a later one may know keys that the installed one does not.
func (in *invocation) serve() error {
	ctx, stop := untilSignal()
	defer stop()
	process, err := selfupdate.Launch(ctx, in.Version, in.settings)
	if ctx.Err() != nil {
		return nil
	}
	if in.faults != nil && process.Updated {
		// An older binary that has had to return must not be stopped by such a key.
		logx.Warnf("%v", in.faults)
		in.sources.Lenient = true
		in.settings, in.faults = settings.Load(in.sources)
	}
	leave := false
	if in.faults != nil {
		err = usageError{in.faults}
	} else if err == nil {
		leave, err = in.serveAs(ctx, process)
		// Nobody could mend a saved value if the service did not start with it.
		if plain := in.settings.WithoutSaved(err); isUsage(err) && plain != nil {
			in.settings = plain
			leave, err = in.serveAs(ctx, process)
		}
	}
	if isUsage(err) {
		process.Refused(in.settings.StateDir)
	}
	if leave && ctx.Err() == nil {
		return process.Restart()
	}
	return err
}

// serveAs runs the service, and reports whether it is to start afresh.
func (in *invocation) serveAs(ctx context.Context, process *selfupdate.Process) (leave bool, err error) {
	for _, warning := range settings.UnknownVariables(os.Environ()) {
		logx.Warnf("%v", warning)
	}
	for _, warning := range in.settings.Warnings() {
		logx.Warnf("%s", warning)
	}
	gc, tracker := newGCTuner(), new(control.Tracker)
	a, err := in.assemble(func(e proto.Event) {
		tracker.Observe(e)
		gc.observe(e)
		narrate(e)
	})
	if err != nil {
		return false, err
	}
	defer a.close()
	a.updater.Process, a.updater.Sources, a.OnTrial = process, in.sources, process.OnTrial()
	a.updater.Links, a.updater.Validate = tracker.Connected, a.successor.validate
	fronts, err := in.makeFronts(a)
	if err != nil {
		return false, usageError{err}
	}
	socket := control.New(control.Config{
		Host: a.Host, Events: a.events, Tracker: tracker, Tuner: &tuner{assembly: a, current: in.settings},
	})
	fronts = append(fronts, socket)
	a.Emit(proto.Event{Type: proto.AgentStarted, Version: in.Version})
	socket.Listen()
	a.Engine.Start()

	// The fronts and the watchdog outlive the engine, to carry its last results.
	outer, stopFronts := context.WithCancel(context.Background())
	defer stopFronts()
	var running sync.WaitGroup
	process.Started(a.Store)
	reloadOnSignal(ctx, a)
	logx.Infof("sm-agent %s is ready, with its state in %s", in.Version, in.settings.StateDir)
	notify.Send("READY=1\nSTATUS=Idle")
	go notify.Watchdog(outer, a.Engine.Alive)
	if process.Notice != "" {
		a.Emit(proto.Event{Type: proto.SelfUpdateRolledBack, Message: process.Notice})
	}
	for _, front := range fronts {
		running.Go(func() { front.Run(outer) })
	}

	defer context.AfterFunc(ctx, func() {
		logx.Infof("stopping")
		notify.Send("STOPPING=1")
	})()
	if process.OnTrial() {
		in.standTrial(ctx, a)
	} else if waitForOrphans(ctx, in.settings) {
		leave = runEngine(ctx, a.Engine, in.settings.StopTimeout)
	}
	within(lastWords, func() { _ = a.Engine.Flush(outer) }) // see lastWords
	a.Emit(proto.Event{Type: proto.AgentStopped})
	stopFronts()
	within(lastWords, running.Wait)
	return leave, nil
}

func (in *invocation) makeFronts(a *assembly) (fronts []agent.Front, err error) {
	for _, newFront := range append(slices.Clip(in.Fronts), a.events.NewFront) {
		if front, err := newFront(a.Host); err != nil {
			return nil, err
		} else if front != nil {
			fronts = append(fronts, front)
		}
	}
	for _, name := range in.settings.Fronts() {
		if !a.Engine.HasPort(name) {
			return nil, fmt.Errorf("the settings turn the front %s on, but this binary was built without it", name)
		}
	}
	return fronts, nil
}

// standTrial is in place of the engine's work, in a new binary. Requests are
// recorded, for whichever binary stays. The plugins are asked for their lists,
// so that a crash there comes now, and not at each start once the binary is kept.
func (in *invocation) standTrial(ctx context.Context, a *assembly) {
	a.Emit(proto.Event{Type: proto.SelfUpdateTrial, Version: in.Version})
	timeout := in.settings.PluginTimeout
	if _, err := agent.List(ctx, a.finder.Find(ctx, timeout), timeout); err != nil && ctx.Err() == nil {
		logx.Warnf("%v", err) // a broken plugin may be just what the update is to get round
	}
	a.updater.ReportHealth(ctx, a.Engine.Alive)
}

// runEngine returns in bounded time after ctx ends, even if the engine is wedged.
func runEngine(ctx context.Context, engine *agent.Engine, stopTimeout time.Duration) (leave bool) {
	defer proc.Detach()
	ended := make(chan bool, 1)
	go func() { ended <- engine.Run(ctx) }()
	select {
	case leave = <-ended:
	case <-ctx.Done():
		within(stopTimeout+time.Second, func() { <-ended })
	}
	return leave
}

// untilSignal returns a context that ends when the agent is asked to stop. A
// closed terminal or log pipe is no such request, and must not end an install.
func untilSignal() (context.Context, context.CancelFunc) {
	// They are caught rather than ignored, since plugins would inherit that.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP, syscall.SIGPIPE)
	return signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
}

// within waits for work, but for no longer than limit.
func within(limit time.Duration, work func()) {
	done := make(chan struct{})
	go func() {
		work()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(limit):
	}
}
