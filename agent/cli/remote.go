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

// reconnectTimeout is how long a command waits for a service that is restarting.
const reconnectTimeout = 30 * time.Second

func (in *invocation) client() control.Client { return control.Client(in.settings.Socket) }

// call sends one request to the service. With --json it prints the answer, and otherwise it calls show.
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

// classify returns a usageError if the service has refused the request as invalid or forbidden.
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
	serviceValues := map[string]string{}
	for entry := range answer.Objects("settings") {
		serviceValues[entry.String("key")] = entry.String("value")
	}
	otherFile := in.settings.Origin("config") >= settings.FromVariable && in.settings.Config != serviceValues["config"]
	for _, e := range in.settings.Entries() {
		own := e.Origin >= settings.FromVariable || otherFile && e.Origin == settings.FromFile
		switch {
		case !own, serviceValues[e.Key] == e.Value, e.Key == "config", e.Key == "socket", e.Key == "log-level":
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
	op.ID = "" // see performLocal
	body := proto.MarshalRequest(&op)
	if in.has("detach") && !op.DryRun {
		return in.call(http.MethodPost, string(op.Kind), body, showOperation)
	}
	return in.follow(http.MethodPost, string(op.Kind)+"?follow", body, id)
}

// follow shows an operation's steps and then its result. It reconnects, because a self-update restarts the service.
func (in *invocation) follow(method, path string, body []byte, id proto.ID) error {
	ctx, stop := untilSignal()
	defer stop()
	var number, after int64
	var final jsonx.Object
	progress := in.newProgress()
	handleLine := func(line jsonx.Object) error {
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
		err := in.client().Stream(ctx, method, path, body, handleLine)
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
		case time.Since(lastSeen) > reconnectTimeout:
			return fmt.Errorf("%w; once it is back, see sm-agent status %d", err, number)
		}
		method, path, body = http.MethodGet, fmt.Sprintf("operations/%d?follow&after=%d", number, after), nil
	}
}

// printAnswer prints a result that has come as JSON.
func (in *invocation) printAnswer(kind proto.Kind, id proto.ID, answer jsonx.Object) error {
	answerID, result, err := proto.ParseResponse(answer.Value)
	if err != nil {
		return err
	}
	return in.printResult(kind, cmp.Or(id, answerID), &result)
}
