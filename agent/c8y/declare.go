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
	messages[1] = c.typesLine(types)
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

// typesLine returns the 143, or "" for none. A tenant offers a device that has declared types no software without a type.
// So by default they are declared only beside a list in 140, which needs them. An empty 143 removes those that were declared before.
func (c *connection) typesLine(types []string) string {
	choice, form := c.settings.Types, c.settings.List
	if form == "auto" {
		form = c.listForm
	}
	switch {
	case choice == "auto" && (form == "" || c.settings.List == "116"): // that setting is also for a tenant that knows no 143
		return ""
	case choice == "no", choice == "auto" && form == "116":
		return "143"
	case len(types) == 0:
		return ""
	}
	return lineWithinLimit("143", types)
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
		err = c.declare() // the types depend on the list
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
		c.listForm, listErr = "140", smartrest.SplitList(list, send)
	} else if listErr == nil {
		c.listForm, listErr = "116", send(whole)
	}
	if err != nil {
		return nil, err
	} else if listErr != nil {
		logx.Errorf("%s: %v", name, listErr)
	}
	return listErr, nil
}
