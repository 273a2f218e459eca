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

// shutdownTimeout bounds each step after the engine has stopped, such as sending the last reports. Unsent reports stay on disk.
const shutdownTimeout = 1500 * time.Millisecond

// serve is the command run. It checks the settings only once it is known which binary runs,
// because a newer binary may know keys that the installed one does not.
func (in *invocation) serve() error {
	ctx, stop := untilSignal()
	defer stop()
	process, err := selfupdate.Launch(ctx, in.Version, in.settings)
	if ctx.Err() != nil {
		return nil
	}
	if in.settingsErr != nil && process.Updated {
		// After a rollback, a key that only the newer binary knows must not stop this one.
		logx.Warnf("%v", in.settingsErr)
		in.sources.Lenient = true
		in.settings, in.settingsErr = settings.Load(in.sources)
	}
	restart := false
	if in.settingsErr != nil {
		err = usageError{in.settingsErr}
	} else if err == nil {
		restart, err = in.serveAs(ctx, process)
		// The service starts without a bad saved value, because only a running service can fix it.
		if plain := in.settings.WithoutSaved(err); isUsage(err) && plain != nil {
			in.settings = plain
			restart, err = in.serveAs(ctx, process)
		}
	}
	if isUsage(err) {
		process.Refused(in.settings.StateDir)
	}
	if restart && ctx.Err() == nil {
		return process.Restart()
	}
	return err
}

// serveAs runs the service, and reports whether it must restart.
func (in *invocation) serveAs(ctx context.Context, process *selfupdate.Process) (restart bool, err error) {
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
		logEvent(e)
	})
	if err != nil {
		return false, err
	}
	defer a.close()
	a.updater.Process, a.updater.Sources, a.OnTrial = process, in.sources, process.OnTrial()
	a.updater.Links, a.updater.Validate = tracker.Connected, a.restartChecker.validate
	fronts, err := in.makeFronts(a)
	if err != nil {
		return false, usageError{err}
	}
	socket := control.New(control.Config{
		Host: a.Host, Events: a.events, Tracker: tracker, Tuner: &liveSettings{assembly: a, current: in.settings},
	})
	fronts = append(fronts, socket)
	a.Emit(proto.Event{Type: proto.AgentStarted, Version: in.Version})
	socket.Listen()
	a.Engine.Start()

	// The fronts and the watchdog stop after the engine, so that its last results are sent.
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
		in.runTrial(ctx, a)
	} else if waitForOrphans(ctx, in.settings) {
		restart = runEngine(ctx, a.Engine, in.settings.StopTimeout)
	}
	waitAtMost(shutdownTimeout, func() { _ = a.Engine.Flush(outer) }) // see shutdownTimeout
	a.Emit(proto.Event{Type: proto.AgentStopped})
	stopFronts()
	waitAtMost(shutdownTimeout, running.Wait)
	return restart, nil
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

// runTrial runs in place of the engine while a new binary is on trial. Requests are recorded for whichever binary is kept. The plugins
// are asked for their lists, so that a crash there happens during the trial, and not at each later start.
func (in *invocation) runTrial(ctx context.Context, a *assembly) {
	a.Emit(proto.Event{Type: proto.SelfUpdateTrial, Version: in.Version})
	timeout := in.settings.PluginTimeout
	if _, err := agent.List(ctx, a.finder.Find(ctx, timeout), timeout); err != nil && ctx.Err() == nil {
		logx.Warnf("%v", err) // the update may be meant to work around a broken plugin
	}
	a.updater.ReportHealth(ctx, a.Engine.Alive)
}

// runEngine returns in bounded time after ctx ends, even if the engine hangs.
func runEngine(ctx context.Context, engine *agent.Engine, stopTimeout time.Duration) (restart bool) {
	defer proc.Detach()
	ended := make(chan bool, 1)
	go func() { ended <- engine.Run(ctx) }()
	select {
	case restart = <-ended:
	case <-ctx.Done():
		waitAtMost(stopTimeout+time.Second, func() { <-ended })
	}
	return restart
}

// untilSignal returns a context that ends at SIGTERM or SIGINT. A closed terminal or log pipe must not end an install.
func untilSignal() (context.Context, context.CancelFunc) {
	// SIGHUP and SIGPIPE are caught rather than ignored, because plugins would inherit an ignored signal.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP, syscall.SIGPIPE)
	return signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
}

// waitAtMost waits for work, but for no longer than limit.
func waitAtMost(limit time.Duration, work func()) {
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
