package cli

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"sm-agent/agent/internal/selfupdate"
	"sm-agent/agent/settings"
	"sm-agent/internal/logx"
)

// reloadOnSignal has SIGUSR1 start the service afresh once it is not installing,
// for a changed settings file or an upgraded package. An agent that works is not
// given up for one that would not start.
func (in *invocation) reloadOnSignal(ctx context.Context, a *assembly, process *selfupdate.Process) {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGUSR1)
	sources := in.sources
	go func() {
		for range signals {
			_, err := settings.Load(sources)
			if err == nil {
				err = process.CheckInstalled(ctx)
			}
			if err != nil {
				logx.Errorf("not reloading: %v", err)
				continue
			}
			logx.Infof("reloading, as soon as nothing is being installed")
			a.Engine.Leave()
		}
	}()
}
