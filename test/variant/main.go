// Variant is the agent with a fault built in, or with a clock that a test can
// set. The fault is named by the end of its version, as in 2.0.0+hang.
package main

import (
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"syscall"
	"time"

	"sm-agent/agent"
	"sm-agent/agent/c8y"
	"sm-agent/agent/cli"
	"sm-agent/agent/draft"
	"sm-agent/agent/fleet"
	"sm-agent/agent/host"
	"sm-agent/agent/te"
	"sm-agent/agent/tedge"
	"sm-agent/proto"
)

var version string

func main() {
	parts := cli.Parts{Version: version, Fronts: []host.NewFront{tedge.New, te.New, draft.New, c8y.New, fleet.New}, Clock: clock}
	_, fault, _ := strings.Cut(version, "+")
	if len(os.Args) < 2 || os.Args[1] != "run" {
		fault = ""
	}
	switch fault {
	case "crash-at-start":
		os.Exit(3)
	case "crash-when-told":
		if _, err := os.Stat("crash"); err == nil {
			os.Exit(3)
		}
	case "hang":
		time.Sleep(time.Hour)
	case "never-connect":
		parts.Connection = unplugged{}
	case "crash-after-ready":
		parts.Fronts = append(parts.Fronts, onConnect(func() { os.Exit(4) }))
	case "hang-after-ready":
		parts.Fronts = append(parts.Fronts, onConnect(stop))
	}
	os.Exit(cli.Main(parts))
}

// clock shows what the file "clock" in the working directory says, if there is one.
func clock() time.Time {
	text, _ := os.ReadFile("clock")
	if now, err := time.Parse(time.RFC3339, string(text)); err == nil {
		return now
	}
	return time.Now()
}

type unplugged struct{ host.Default }

func (unplugged) Dial(context.Context, host.Service, string) (net.Conn, error) {
	return nil, errors.New("unplugged")
}

// onConnect runs fault a moment after the link has come up.
func onConnect(fault func()) host.NewFront {
	return func(h *host.Host) (agent.Front, error) {
		emit := h.Emit
		h.Emit = func(e proto.Event) {
			if emit(e); e.Type == proto.ConnectionUp {
				time.AfterFunc(300*time.Millisecond, fault)
			}
		}
		return nil, nil
	}
}

func stop() { _ = syscall.Kill(os.Getpid(), syscall.SIGSTOP) }
