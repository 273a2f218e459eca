package cli

import (
	"context"
	"fmt"
	"os"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/internal/events"
	"sm-agent/agent/internal/selfupdate"
	"sm-agent/agent/settings"
	"sm-agent/internal/logx"
	"sm-agent/internal/proc"
	"sm-agent/proto"
)

// restartChecker is the engine's Self. It checks that the service would start again,
// because without the service nobody can fix the device.
type restartChecker struct {
	*selfupdate.Updater
	parts  Parts
	events *events.Log
	// binary is the installed one, unless the device has tried a self-update.
	binary string
}

// Replaced reports whether another binary has been installed, and would start.
func (c *restartChecker) Replaced() bool {
	if !c.Updater.Replaced() {
		return false
	}
	err := c.check(context.Background(), c.Process.Updated)
	if err != nil {
		logx.Errorf("the binary has been replaced, and this agent goes on running: %v", err)
	} else {
		logx.Infof("the binary has been replaced, and the new one takes over")
	}
	return err == nil
}

// check returns why the service would fail to restart, or nil. lenient ignores unknown keys.
func (c *restartChecker) check(ctx context.Context, lenient bool) error {
	// After an upgrade, only the installed binary can say which keys it knows. It is
	// not asked after a self-update, since it may then be older than the one that runs.
	ask := !c.Process.Updated && c.binary != ""
	if err := c.CheckRestart(ctx, lenient || ask); err != nil || !ask {
		return err
	}
	if err := c.askBinary(ctx); err != nil {
		return fmt.Errorf("the agent would not start again: %w", err)
	}
	return nil
}

// askBinary has the installed binary read the settings, as the service would.
func (c *restartChecker) askBinary(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	args := []string{"settings"}
	for key, value := range c.Sources.Flags {
		args = append(args, "--"+key+"="+value)
	}
	// With a socket, it would show the settings of the running service.
	return proc.Run(ctx, proc.Command{Path: c.binary, Args: append(args, "--socket=none"), Env: os.Environ(), Dir: "."})
}

// validate creates the plugins, handlers and fronts, which can refuse settings that have loaded. It runs none of them.
func (c *restartChecker) validate() (err error) {
	next := invocation{Parts: c.parts, sources: c.Sources}
	next.sources.Lenient = true
	next.settings, _ = settings.Load(next.sources) // its errors have been checked already
	for ; next.settings != nil; next.settings = next.settings.WithoutSaved(err) {
		a := &assembly{Host: next.newHost(func(proto.Event) {}), events: c.events}
		a.Store, a.Engine = c.Store, agent.New(agent.Config{Store: c.Store})
		if _, err = next.newFinder(); err == nil {
			_, err = next.makeHandlers(a.Host)
		}
		if err == nil {
			_, err = next.makeFronts(a)
		}
		if err == nil {
			break
		}
	}
	return err
}
