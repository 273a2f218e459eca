package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"sm-agent/agent/internal/control"
	"sm-agent/agent/settings"
	"sm-agent/internal/jsonx"
	"sm-agent/proto"
)

// comeBack is how long a command waits for a service that is starting afresh.
const comeBack = 30 * time.Second

func (in *invocation) client() control.Client { return control.Client(in.settings.Socket) }

// call makes one call of the service. With --json it prints the answer, and else leaves that to show.
func (in *invocation) call(method, path string, body []byte, show func(jsonx.Object)) error {
	answer, err := in.client().Call(context.Background(), method, path, body)
	if err != nil {
		return classify(err)
	}
	in.print(answer, show)
	return nil
}

func (in *invocation) print(answer jsonx.Object, show func(jsonx.Object)) {
	if in.has("json") {
		fmt.Printf("%s\n", answer.Value)
	} else {
		show(answer)
	}
}

// classify makes wrong usage of what the service has refused as such.
func classify(err error) error {
	if status := statusOf(err); status == http.StatusBadRequest || status == http.StatusForbidden {
		return usageError{err}
	}
	return err
}

func statusOf(err error) int {
	if refusal, ok := errors.AsType[*control.Error](err); ok {
		return refusal.Status
	}
	return 0
}

// useService reports whether the service is to run an operation. It must not
// when this command has settings of its own, such as another package-root.
func (in *invocation) useService(kind proto.Kind) (bool, error) {
	answer, err := in.client().Call(context.Background(), http.MethodGet, "settings", nil)
	if errors.Is(err, control.ErrNotRunning) || err != nil && kind == proto.KindList {
		return false, nil
	} else if err != nil {
		return false, err
	}
	theirs := map[string]string{}
	for entry := range answer.Objects("settings") {
		theirs[entry.String("key")] = entry.String("value")
	}
	otherFile := in.settings.Origin("config") >= settings.FromVariable && in.settings.Config != theirs["config"]
	for _, e := range in.settings.Entries() {
		own := e.Origin >= settings.FromVariable || otherFile && e.Origin == settings.FromFile
		switch {
		case !own, theirs[e.Key] == e.Value, e.Key == "config", e.Key == "socket", e.Key == "log-level":
		case e.Key == "state-dir", kind == proto.KindList:
			return false, nil
		default:
			return false, usagef("the service is running, with another %s than %s gives: leave that out, or stop the service", e.Key, e.Source)
		}
	}
	return true, nil
}

// performRemote has the service run an operation.
func (in *invocation) performRemote(op proto.Operation) error {
	if op.Kind == proto.KindList {
		answer, err := in.client().Call(context.Background(), http.MethodGet, "software", nil)
		if err != nil {
			return err
		}
		return in.printAnswer(op.Kind, "", answer)
	}
	id := op.ID
	op.ID = "" // see performAlone
	body := proto.MarshalRequest(&op)
	if in.has("detach") && !op.DryRun {
		return in.call(http.MethodPost, string(op.Kind), body, showOperation)
	}
	return in.follow(http.MethodPost, string(op.Kind)+"?follow", body, id)
}

// follow shows an operation's steps and then its result. A self-update starts
// the service afresh, so a lost connection is made again.
func (in *invocation) follow(method, path string, body []byte, id proto.ID) error {
	ctx, stop := untilSignal()
	defer stop()
	var number, after int64
	var final jsonx.Object
	progress := in.newProgress()
	take := func(line jsonx.Object) error {
		switch {
		case line.Has("result"):
			final = line
		case line.Has("after"):
			number, after = line.Int("operation"), line.Int("after")
		default:
			event, err := proto.ParseEvent(line.Value)
			after = max(after, event.Seq)
			progress.show(event)
			return err
		}
		return nil
	}
	for lastSeen := time.Now(); ; time.Sleep(200 * time.Millisecond) {
		err := in.client().Stream(ctx, method, path, body, take)
		if progress.clear(); !errors.Is(err, control.ErrNotRunning) {
			lastSeen = time.Now()
		}
		switch {
		case final.Value != nil:
			return in.printAnswer(proto.Kind(final.String("kind")), id, final.Object("result"))
		case number == 0, statusOf(err) == http.StatusNotFound:
			return classify(errors.Join(err, context.Cause(ctx)))
		case ctx.Err() != nil:
			return fmt.Errorf("operation %d goes on in the service; see sm-agent status %[1]d, and sm-agent cancel %[1]d", number)
		case time.Since(lastSeen) > comeBack:
			return fmt.Errorf("%w; once it is back, see sm-agent status %d", err, number)
		}
		method, path, body = http.MethodGet, fmt.Sprintf("operations/%d?follow&after=%d", number, after), nil
	}
}

// printAnswer prints a result that has come as JSON.
func (in *invocation) printAnswer(kind proto.Kind, id proto.ID, answer jsonx.Object) error {
	its, result, err := proto.ParseResponse(answer.Value)
	if err != nil {
		return err
	}
	return in.printResult(kind, cmp.Or(id, its), &result)
}
