package cli

import (
	"fmt"
	"strings"

	"sm-agent/agent/internal/notify"
	"sm-agent/internal/logx"
	"sm-agent/proto"
)

// logEvent turns an event of the service into a log line and systemd's status line.
func logEvent(e proto.Event) {
	line := describe(e)
	switch e.Type {
	case proto.OperationFailed, proto.ConnectionDown, proto.SelfUpdateRolledBack:
		logx.Warnf("%s", line)
	case proto.ModuleSucceeded, proto.ModuleFailed, proto.OperationQueued, proto.DownloadProgress, proto.AgentStarted, proto.AgentStopped:
		logx.Debugf("%s", line)
	default:
		logx.Infof("%s", line)
	}

	switch e.Type {
	case proto.OperationSucceeded, proto.OperationFailed:
		notify.Status("Idle; last: " + line)
	case proto.OperationExecuting, proto.BatchStarted, proto.ModuleStarted, proto.WindowWaiting,
		proto.DownloadStarted, proto.DownloadResumed, proto.DownloadProgress, proto.DownloadPaused:
		notify.Status(line)
	}
}

// describe returns an event as text, such as `update "k1" from tedge: install jq 1.6 (apt): started`.
func describe(e proto.Event) string {
	subject, step, _ := strings.Cut(string(e.Type), ".")
	var parts []string
	switch {
	case e.Kind != "":
		parts = append(parts, fmt.Sprintf("%v from %s", &proto.Operation{Kind: e.Kind, ID: e.ID}, e.Front))
	case e.Front != "":
		parts = append(parts, e.Front)
	}
	switch {
	case subject == "operation":
	case e.Type == proto.WindowWaiting:
		return strings.Join(append(parts, "waiting "+e.Message), ": ")
	case subject == "self-update" && e.Version != "":
		step = subject + " to " + e.Version + " " + step
	case subject == "module":
		parts = append(parts, describeModule(e.SoftwareType, &proto.Module{Action: e.Action, Name: e.Name, Version: e.Version}))
	case e.SoftwareType != "" && e.Name == "":
		step = e.SoftwareType + " " + subject + " " + step
	case e.Name != "":
		step = subject + " of " + e.Name + " " + step
	default:
		step = subject + " " + step
	}
	if e.Total > 0 || e.Bytes > 0 {
		step += " (" + amount(e.Bytes, e.Total) + ")"
	}
	if parts = append(parts, step); e.Message != "" {
		parts = append(parts, e.Message)
	}
	return strings.Join(parts, ": ")
}

func describeModule(typ string, m *proto.Module) string {
	return strings.TrimSpace(fmt.Sprintf("%s %s %s", m.Action, m.Name, m.Version)) + " (" + typ + ")"
}
