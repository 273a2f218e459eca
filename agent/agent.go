// Package agent records operations, runs them, and keeps each result until its
// requester has it. It knows no protocol. A front translates one, and talks to the
// engine through a Port. A Handler runs the operations of one kind.
//
// This package joins the engine to the built-in handlers, and names what fronts and
// handlers use. The methods are documented in agent/internal/engine.
package agent

import (
	"context"
	"slices"
	"time"

	"sm-agent/agent/internal/engine"
	"sm-agent/agent/internal/restart"
	"sm-agent/agent/internal/software"
	"sm-agent/fsstate"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// Front is one protocol, running until its context ends.
type Front interface {
	Run(ctx context.Context)
}

// Config holds the parts of an Engine. All but Handlers are required.
type Config struct {
	Store    *fsstate.Store
	Plugins  *plugins.Finder
	Fetcher  Fetcher
	Rebooter Rebooter
	Self     Self
	// Clock returns the time of day, and whether it has been set.
	Clock func() (now time.Time, set bool)
	// Observe is told of each step. It must be quick, and must not call the engine.
	Observe func(proto.Event)
	Policy  Policy
	// Handlers are further kinds of operation, each named SUBJECT/VERB.
	Handlers []Handler
}

// Engine runs operations. Make its ports, then call Start and Run.
type Engine struct {
	*core
	software *software.Manager
}

type core = engine.Engine

// New returns an engine that is not yet running.
func New(cfg Config) *Engine {
	manager := &software.Manager{Plugins: cfg.Plugins, Self: cfg.Self}
	handlers := slices.Concat(manager.Handlers(), []Handler{restart.Handler{Rebooter: cfg.Rebooter}}, cfg.Handlers)
	return &Engine{software: manager, core: engine.New(engine.Config{
		Store: cfg.Store, Handlers: handlers, Fetcher: cfg.Fetcher, Clock: cfg.Clock, Observe: cfg.Observe, Policy: cfg.Policy,
	})}
}

// Types returns the software types, as last found.
func (e *Engine) Types() []string { return e.software.Types() }

// List returns the installed software without an engine, and so without a state
// directory. Each plugin has timeout to answer.
func List(ctx context.Context, set *plugins.Set, timeout time.Duration) (*proto.List, error) {
	return software.List(ctx, set, timeout)
}
