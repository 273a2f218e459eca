package c8y

import (
	"errors"
	"os"
	"slices"
	"strings"

	"sm-agent/agent"
	"sm-agent/agent/internal/mqtt"
	"sm-agent/internal/logx"
	"sm-agent/proto"
	"sm-agent/proto/smartrest"
)

// declare sends the supported operations and software types, unless the cloud has them.
func (t *talk) declare() error {
	types, manages := t.types()
	messages := [2]string{fitting("114", t.operations(manages))}
	if len(types) > 0 && t.settings.List != "116" { // that setting is for a tenant that knows no types
		messages[1] = fitting("143", types)
	}
	for i, message := range messages {
		if message != "" && message != t.declared[i] {
			if err := t.say(message); err != nil {
				return err
			}
			t.declared[i] = message
		}
	}
	return nil
}

// operations includes those of other software, since 114 replaces them all.
func (t *talk) operations(manages bool) []string {
	names := append([]string{smartrest.Restart}, t.settings.Operations...)
	if manages {
		names = append(names, smartrest.SoftwareUpdate)
	}
	entries, err := os.ReadDir(t.settings.OperationsDir)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		logx.Warnf("%s: c8y-operations-dir: %v", name, err)
	}
	for _, entry := range entries {
		// A directory is a child device's. A dot marks a template, or an editor's or dpkg's leavings.
		if !entry.IsDir() && !strings.ContainsAny(entry.Name(), ".~") {
			names = append(names, entry.Name())
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func fitting(template string, names []string) string {
	line := template
	for i, n := range names {
		longer := line + "," + smartrest.Line(n)
		if len(longer) > smartrest.MaxPayload {
			logx.Errorf("%s: %s has no room for its last %d names", name, template, len(names)-i)
			break
		}
		line = longer
	}
	return line
}

func (t *talk) reportList(r *agent.Report) error {
	if r.Operation.ID != t.listing || r.Result.Status == proto.Executing {
		return nil // one from an earlier run may be out of date
	}
	if r.Result.Status == proto.Failed {
		logx.Errorf("%s: the cloud has no current software list: %s", name, r.Result.Reason)
	}
	_, err := t.sendList(r.Result.List)
	if err == nil {
		err = t.declare() // a mapper learns the types from the list
	}
	if err == nil {
		t.listing = ""
	}
	return err
}

// sendList returns lack if the list will never get through, and err if the connection has failed.
func (t *talk) sendList(list *proto.List) (lack, err error) {
	if list == nil {
		return nil, nil
	}
	send := func(message string) error {
		failure := t.try(message)
		if !mqtt.IsRefused(failure) {
			err = failure
		}
		return failure
	}
	var whole string
	if t.settings.List != "140" {
		whole, lack = smartrest.WholeList(list)
	}
	if _, tooLong := errors.AsType[*smartrest.TooLongError](lack); t.settings.List == "140" || tooLong && t.settings.List == "auto" {
		lack = smartrest.SplitList(list, send)
	} else if lack == nil {
		lack = send(whole)
	}
	if err != nil {
		return nil, err
	} else if lack != nil {
		logx.Errorf("%s: %v", name, lack)
	}
	return lack, nil
}
