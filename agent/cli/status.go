package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"sm-agent/agent/internal/control"
	"sm-agent/agent/internal/events"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/text"
	"sm-agent/proto"
)

const eventsDir = "events"

func (in *invocation) status() error {
	if len(in.words) == 0 {
		return in.call(http.MethodGet, "status", nil, showStatus)
	}
	path, err := operationPath(in.words[0])
	if err != nil {
		return err
	} else if in.has("follow") {
		return in.follow(http.MethodGet, path+"?follow", nil, "")
	}
	return in.call(http.MethodGet, path, nil, showOperation)
}

func operationPath(word string) (string, error) {
	if _, err := strconv.ParseUint(word, 10, 63); err != nil {
		return "", usagef("%s is not the number of an operation; sm-agent status shows them", text.Quote(word))
	}
	return "operations/" + word, nil
}

func printLine(format string, args ...any) { fmt.Println(text.OneLine(fmt.Sprintf(format, args...))) }

func showStatus(s jsonx.Object) {
	printLine("sm-agent %s on %s, in %s mode", s.String("version"), s.String("deviceId"), s.String("mode"))
	if s.Bool("trial") {
		printLine("This binary is on trial.")
	}
	for link := range s.Objects("links") {
		state := "down"
		if link.Bool("connected") {
			state = "up"
		}
		printLine("link %s: %s: %s", link.String("front"), state, link.String("detail"))
	}
	if holds := s.Strings("holds"); len(holds) > 0 {
		printLine("held by: %s", strings.Join(holds, ", "))
	}
	for h := range s.Objects("holdDetails") {
		printLine("hold %s: %s", h.String("name"), describeHold(h))
	}
	idle := true
	for op := range s.Objects("operations") {
		idle = false
		showOperation(op)
	}
	if idle {
		printLine("No operation is in progress.")
	}
}

func describeHold(h jsonx.Object) string {
	if h.Has("until") {
		return "since " + h.String("since") + ", until " + h.String("until")
	}
	return "since " + h.String("since") + ", with no time limit"
}

func showOperation(o jsonx.Object) {
	op := proto.Operation{Kind: proto.Kind(o.String("kind")), ID: proto.ID(o.Get("id"))}
	line := fmt.Sprintf("operation %d: %v", o.Int("operation"), &op)
	if result := o.Object("result"); o.Has("result") {
		printLine("%s: %s", line, strings.TrimSuffix(result.String("status")+": "+result.String("reason"), ": "))
		return
	}
	state := o.String("state")
	if state == "waiting" {
		state += " for " + o.String("waitsFor")
	}
	if d := o.Object("download"); o.Has("download") {
		state += " (" + d.String("name") + ": " + amount(d.Int("bytes"), d.Int("total")) + ")"
	}
	printLine("%s from %s: %s", line, o.String("front"), state)
}

// events reads the history from disk when there is no service to ask.
func (in *invocation) events() error {
	after, err := strconv.ParseUint(cmp.Or(in.options["after"], "0"), 10, 63)
	if err != nil {
		return usagef("--after takes the number of an event")
	}
	show := func(e *proto.Event) (err error) {
		switch {
		case in.has("json"):
			_, err = fmt.Printf("%s\n", proto.MarshalEvent(e))
		case e.Type == proto.EventsMissed:
			printLine("(%d events are no longer kept)", e.Count)
		default:
			printLine("%d %s %s", e.Seq, e.Time.Format("2006-01-02T15:04:05Z"), describe(*e))
		}
		after = max(after, uint64(e.Seq))
		return err
	}
	handleLine := func(line jsonx.Object) error {
		e, err := proto.ParseEvent(line.Value)
		if err != nil {
			return err
		}
		return show(&e)
	}
	for reached := false; ; time.Sleep(200 * time.Millisecond) {
		path := fmt.Sprintf("events?after=%d&follow=%t", after, in.has("follow"))
		err := in.client().Stream(context.Background(), http.MethodGet, path, nil, handleLine)
		stopped := errors.Is(err, control.ErrNotRunning)
		switch reached = reached || !stopped; {
		case stopped && !in.has("follow"):
			return events.ReadHistory(filepath.Join(in.settings.StateDir, eventsDir), int64(after), show)
		case !in.has("follow"), !reached, err != nil && !stopped && !errors.Is(err, control.ErrCut):
			return err
		}
	}
}
