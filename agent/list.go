package agent

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"sm-agent/plugins"
	"sm-agent/proto"
)

// List returns the installed software without an engine, and so without a state
// directory. Each plugin has timeout to answer.
func List(ctx context.Context, set *plugins.Set, timeout time.Duration) (*proto.List, error) {
	return collect(set, func(p plugins.Plugin, add addModule) error {
		return withTimeout(ctx, timeout, func(ctx context.Context) error {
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
func (t *task) listOf(p plugins.Plugin, add addModule) error {
	return t.callPlugin(t.lists, func(ctx context.Context) error { return p.List(ctx, t.call, add) })
}

// addList completes a result. A success without its list is a failure, since
// the requester would go on showing the old one.
func (t *task) addList(result *proto.Result) error {
	if t.awaitTurn(t.life) != nil {
		// Only a failure before any change waits here. The next start reports it by its true reason.
		t.update(func() { t.abandonLocked(t.job, result.Reason) })
		return errStopping
	}
	t.findPlugins() // the operation may have installed or removed one
	list, err := collect(t.set, t.listOf)
	switch {
	case errors.Is(err, errStopping):
		return err
	case err == nil:
		result.List = list
	case t.job.verdict != nil && result.Status == proto.Successful:
		// A repeat is told what the first was told.
	case result.Status == proto.Failed:
		result.Reason += "; also, " + err.Error()
	case t.job.committed:
		*result = proto.Failure("Every change was made, but the agent " + err.Error())
	default:
		*result = proto.Failure(capitalise(err.Error()))
	}
	return nil
}
