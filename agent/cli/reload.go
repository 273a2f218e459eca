package cli

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"sm-agent/internal/logx"
)

// reloadOnSignal makes SIGUSR1 restart the service once it is not installing. That
// applies a changed settings file or an upgraded package.
func reloadOnSignal(ctx context.Context, a *assembly) {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGUSR1)
	go func() {
		for range signals {
			if err := a.restartChecker.check(ctx, false); err != nil {
				logx.Errorf("not reloading: %v", err)
				continue
			}
			logx.Infof("reloading, as soon as nothing is being installed")
			a.Engine.Leave()
		}
	}()
}
