package software

import (
	"context"
	"fmt"
	"io"
	"time"

	"sm-agent/agent/internal/engine"
	"sm-agent/internal/text"
	"sm-agent/plugins"
	"sm-agent/proto"
)

// List returns the installed software without an engine, and so without a state
// directory. Each plugin has timeout to answer.
func List(ctx context.Context, set *plugins.Set, timeout time.Duration) (*proto.List, error) {
	return collect(set, func(p plugins.Plugin, add addModule) error {
		return engine.WithTimeout(ctx, timeout, func(ctx context.Context) error {
			return p.List(ctx, plugins.Call{Log: io.Discard}, add)
		})
	})
}

type addModule = func(name, version []byte) error

// collect gives the whole list or none: a receiver would take a part for the whole.
func collect(set *plugins.Set, list func(plugins.Plugin, addModule) error) (*proto.List, error) {
	types := set.Types()
	if faults := set.Faults(); len(types) == 0 {
		return nil, fmt.Errorf("could not list the software: %w", faults[len(faults)-1])
	}
	var builder proto.ListBuilder
	for _, typ := range types {
		builder.Begin(typ)
		p, err := set.Lookup(typ)
		if err == nil {
			err = list(p, builder.Add)
		}
		if err != nil {
			return nil, listError(typ, err)
		}
	}
	return builder.List(), nil
}

func listError(typ string, err error) error {
	return fmt.Errorf("could not list the software of type %s: %w", typ, err)
}

// listOf asks one plugin. Unlike a change, a list can be cut short safely.
func (s *session) listOf(ctx context.Context, p plugins.Plugin, add addModule) error {
	return s.callPlugin(ctx, func(ctx context.Context) error { return p.List(ctx, s.call, add) })
}

// Finish adds the list.
func (m *Manager) Finish(ctx context.Context, t *engine.Task, result *proto.Result) error {
	s := m.newSession(ctx, t)
	return m.addList(ctx, &s, result)
}

// addList makes a failure of a success that has no list, since the requester would go on showing the old one.
func (m *Manager) addList(ctx context.Context, s *session, result *proto.Result) error {
	t := s.task
	list, err := collect(s.set, func(p plugins.Plugin, add addModule) error { return s.listOf(ctx, p, add) })
	switch {
	case err == nil:
		result.List = list
	case result.Status == proto.Failed:
		result.Reason += "; also, " + err.Error()
	case t.Changed():
		*result = proto.Result{Status: proto.Failed, Reason: "Every change was made, but the agent " + err.Error(), Effects: result.Effects}
	default:
		*result = proto.Failure(text.Capitalise(err.Error()))
	}
	if t.Changed() && ctx.Err() == nil && m.Self.Replaced() {
		t.RestartAgent()
	}
	return nil
}
