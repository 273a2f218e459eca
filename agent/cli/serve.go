package cli

import (
	"context"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/internal/notify"
	"sm-agent/agent/settings"
	"sm-agent/internal/logx"
	"sm-agent/internal/proc"
	"sm-agent/proto"
)

// Once the engine has stopped, its last reports and the fronts' goodbyes each
// get this long. Whatever is not sent is on disk.
const lastWords = 1500 * time.Millisecond

// serve is the command run.
func (in *invocation) serve() error {
	ctx, stop := untilSignal()
	defer stop()
	tuneMemory()
	for _, warning := range settings.UnknownVariables(os.Environ()) {
		logx.Warnf("%v", warning)
	}

	narrator := newNarrator()
	h, err := in.assemble(func(e proto.Event) { narrator.tell(e) })
	if err != nil {
		return err
	}
	defer h.Store.Close()
	var fronts []agent.Front
	for _, newFront := range in.Fronts {
		if front, err := newFront(h); err != nil {
			return usageError{err}
		} else if front != nil {
			fronts = append(fronts, front)
		}
	}
	h.Engine.Start()

	// The fronts and the watchdog outlive the engine, to carry its last results.
	outer, stopFronts := context.WithCancel(context.Background())
	defer stopFronts()
	var running sync.WaitGroup
	logx.Infof("sm-agent %s is ready, with its state in %s", in.Version, in.settings.StateDir)
	notify.Send("READY=1\nSTATUS=Idle")
	go notify.Watchdog(outer, h.Engine.Alive)
	for _, front := range fronts {
		running.Go(func() { front.Run(outer) })
	}

	go func() {
		<-ctx.Done()
		logx.Infof("stopping")
		notify.Send("STOPPING=1")
	}()
	runEngine(ctx, h.Engine, in.settings.StopTimeout)
	within(lastWords, func() { _ = h.Engine.Flush(outer) }) // see lastWords
	stopFronts()
	within(lastWords, running.Wait)
	return nil
}

// runEngine returns in bounded time after ctx ends, even if the engine is wedged.
func runEngine(ctx context.Context, engine *agent.Engine, stopTimeout time.Duration) {
	var running sync.WaitGroup
	running.Go(func() { engine.Run(ctx) })
	<-ctx.Done()
	within(stopTimeout+time.Second, running.Wait)
	proc.Detach()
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
