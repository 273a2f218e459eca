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

// successor is the engine's Self. It judges the service that would take the
// place of this one, which is the last means of mending the device.
type successor struct {
	*selfupdate.Updater
	parts  Parts
	events *events.Log
	// binary is the installed one, unless the device has tried a self-update.
	binary string
}

// Replaced reports whether another binary has been installed, and would start.
func (s *successor) Replaced() bool {
	if !s.Updater.Replaced() {
		return false
	}
	err := s.check(context.Background(), s.Process.Updated)
	if err != nil {
		logx.Errorf("the binary has been replaced, and this agent goes on running: %v", err)
	} else {
		logx.Infof("the binary has been replaced, and the new one takes over")
	}
	return err == nil
}

// check says why the service would not come back if it started afresh. lenient
// passes over unknown keys.
func (s *successor) check(ctx context.Context, lenient bool) error {
	// After an upgrade, only the installed binary can say which keys it knows. It is
	// not asked after a self-update, since it may then be older than the one that runs.
	ask := !s.Process.Updated && s.binary != ""
	if err := s.CheckRestart(ctx, lenient || ask); err != nil || !ask {
		return err
	}
	if err := s.askBinary(ctx); err != nil {
		return fmt.Errorf("the agent would not start again: %w", err)
	}
	return nil
}

// askBinary has the installed binary read the settings, as the service would.
func (s *successor) askBinary(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	args := []string{"settings"}
	for key, value := range s.Sources.Flags {
		args = append(args, "--"+key+"="+value)
	}
	// With a socket, it would show those of this service.
	return proc.Run(ctx, proc.Command{Path: s.binary, Args: append(args, "--socket=none"), Env: os.Environ(), Dir: "."})
}

// validate makes the plugins, the handlers and the fronts, which can refuse settings that
// have loaded. It runs none of them.
func (s *successor) validate() (err error) {
	next := invocation{Parts: s.parts, sources: s.Sources}
	next.sources.Lenient = true
	next.settings, _ = settings.Load(next.sources) // its faults have been judged
	for ; next.settings != nil; next.settings = next.settings.WithoutSaved(err) {
		a := &assembly{Host: next.newHost(func(proto.Event) {}), events: s.events}
		a.Store, a.Engine = s.Store, agent.New(agent.Config{Store: s.Store})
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
