package cli

import (
	"fmt"
	"path/filepath"

	"sm-agent/agent/host"
	"sm-agent/agent/internal/notify"
	"sm-agent/fsstate"
	"sm-agent/internal/logx"
)

// extraCommand makes a command of one that a main package has added.
func extraCommand(c host.Command) command {
	return command{name: c.Name, summary: c.Summary, service: c.Serve != nil, run: func(in *invocation) error {
		if in.faults != nil {
			return usageError{in.faults}
		} else if c.Serve != nil {
			return in.serveAlone(c)
		}
		return c.Run(in.newHost(narrate), in.has("json"))
	}}
}

// serveAlone runs one front as a service, with no engine. Its store is apart
// from the agent's, so that the two can run side by side.
func (in *invocation) serveAlone(c host.Command) (err error) {
	ctx, stop := untilSignal()
	defer stop()
	h := in.newHost(narrate)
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
	ended := make(chan struct{})
	go func() {
		front.Run(ctx)
		close(ended)
	}()
	<-ctx.Done()
	notify.Send("STOPPING=1")
	within(lastWords, func() { <-ended })
	return nil
}
