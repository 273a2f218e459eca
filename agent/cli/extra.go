package cli

import (
	"fmt"
	"path/filepath"
	"sync"

	"sm-agent/agent/host"
	"sm-agent/agent/internal/notify"
	"sm-agent/fsstate"
	"sm-agent/internal/logx"
)

// extraCommand makes a command of one that a main package has added.
func extraCommand(c host.Command) command {
	return command{name: c.Name, summary: c.Summary, service: c.Serve != nil, run: func(in *invocation) error {
		if in.settingsErr != nil {
			return usageError{in.settingsErr}
		} else if c.Serve != nil {
			return in.serveFront(c)
		}
		return c.Run(in.newHost(logEvent), in.has("json"))
	}}
}

// serveFront runs one front as a service, with no engine. It has its own store, so that it can run beside the agent.
func (in *invocation) serveFront(c host.Command) (err error) {
	ctx, stop := untilSignal()
	defer stop()
	h := in.newHost(logEvent)
	if h.Store, err = fsstate.Open(filepath.Join(in.settings.StateDir, c.Name)); err != nil {
		return err
	}
	defer h.Store.Close()
	front, err := c.Serve(h)
	if err != nil {
		return usageError{fmt.Errorf("%s: %w", c.Name, err)}
	}
	logx.Infof("sm-agent %s is ready, as %s", in.Version, c.Name)
	notify.Send("READY=1")
	go notify.Watchdog(ctx, func() bool { return true })
	var running sync.WaitGroup
	running.Go(func() { front.Run(ctx) })
	<-ctx.Done()
	notify.Send("STOPPING=1")
	waitAtMost(shutdownTimeout, running.Wait)
	return nil
}
