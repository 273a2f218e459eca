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
func (c *connection) declare() error {
	types, manages := c.types()
	messages := [2]string{lineWithinLimit("114", c.operations(manages))}
	switch {
	case c.settings.List == "116": // that setting is for a tenant that knows no types
	case !c.settings.Types:
		messages[1] = "143" // removes the types that were declared before, since they hide software that has none
	case len(types) > 0:
		messages[1] = lineWithinLimit("143", types)
	}
	for i, message := range messages {
		if message != "" && message != c.declared[i] {
			if err := c.send(message); err != nil {
				return err
			}
			c.declared[i] = message
		}
	}
	return nil
}

// operations returns the supported operations. It includes those of other software, because 114 replaces them all.
func (c *connection) operations(manages bool) []string {
	names := append([]string{smartrest.Restart}, c.settings.Operations...)
	if manages {
		names = append(names, smartrest.SoftwareUpdate)
	}
	entries, err := os.ReadDir(c.settings.OperationsDir)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		logx.Warnf("%s: c8y-operations-dir: %v", name, err)
	}
	for _, entry := range entries {
		// A directory belongs to a child device. A dot or tilde marks a template, or a backup by an editor or dpkg.
		if !entry.IsDir() && !strings.ContainsAny(entry.Name(), ".~") {
			names = append(names, entry.Name())
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func lineWithinLimit(template string, names []string) string {
	line := template
	for i, n := range names {
		longer := line + "," + smartrest.Name(n)
		if len(longer) > smartrest.MaxPayload {
			logx.Errorf("%s: %s has no room for its last %d names", name, template, len(names)-i)
			break
		}
		line = longer
	}
	return line
}

func (c *connection) reportList(r *agent.Report) error {
	if r.Operation.ID != c.listing || r.Result.Status == proto.Executing {
		return nil // a list from an earlier run may be out of date
	}
	if r.Result.Status == proto.Failed {
		logx.Errorf("%s: the cloud has no current software list: %s", name, r.Result.Reason)
	}
	_, err := c.sendList(r.Result.List)
	if err == nil {
		err = c.declare() // a mapper learns the types from the list
	}
	if err == nil {
		c.listing = ""
	}
	return err
}

// sendList returns listErr if the list can never be sent, and err if the connection has failed.
func (c *connection) sendList(list *proto.List) (listErr, err error) {
	if list == nil {
		return nil, nil
	}
	send := func(message string) error {
		publishErr := c.publish(message)
		if !mqtt.IsRefused(publishErr) {
			err = publishErr
		}
		return publishErr
	}
	var whole string
	if c.settings.List != "140" {
		whole, listErr = smartrest.WholeList(list)
	}
	if _, tooLong := errors.AsType[*smartrest.TooLongError](listErr); c.settings.List == "140" || tooLong && c.settings.List == "auto" {
		listErr = smartrest.SplitList(list, send)
	} else if listErr == nil {
		listErr = send(whole)
	}
	if err != nil {
		return nil, err
	} else if listErr != nil {
		logx.Errorf("%s: %v", name, listErr)
	}
	return listErr, nil
}
