package rig

import (
	"encoding/json"
	"fmt"
	"strings"
)

// The topics of the draft dialect.
const (
	DraftRequests     = "tedge/operations/software-update"
	DraftStatuses     = "tedge/operations-status/software-update"
	DraftLists        = "tedge/software-list"
	DraftListStatuses = "tedge/software-list-status"
)

// Draft is a mapper of the draft dialect. It answers a list only when told to.
type Draft struct{ *Client }

// DraftList is a software list, as the agent sent it.
type DraftList struct {
	ID     int64
	Groups Groups
	Text   string
}

// DraftStatus is the status of an update.
type DraftStatus struct {
	Status string `json:"software-update-status"`
	Reason string
	Text   string `json:"-"`
}

type draftGroup struct {
	Type    string   `json:"type"`
	Modules []Module `json:"list"`
}

// NewDraft connects a mapper to the broker at addr.
func NewDraft(t T, addr string) *Draft {
	t.Helper()
	return &Draft{NewClient(t, addr, DraftStatuses, DraftLists)}
}

// DraftRequest returns the payload of an update.
func DraftRequest(groups ...Group) string {
	update := []draftGroup{}
	for _, g := range groups {
		update = append(update, draftGroup(g))
	}
	text, _ := json.Marshal(update) // strings and slices always encode
	return `{"software-update":` + string(text) + `}`
}

// Request publishes an update.
func (c *Draft) Request(payload string) {
	c.t.Helper()
	c.Publish(DraftRequests, payload)
}

// List takes the next list. The first of each start shows that the agent is ready.
func (c *Draft) List() DraftList {
	c.t.Helper()
	var message struct {
		ID     int64
		Groups []draftGroup `json:"software-list"`
	}
	payload := c.Next(DraftLists).Payload
	Check(c.t, json.Unmarshal([]byte(payload), &message))
	list := DraftList{ID: message.ID, Text: payload}
	for _, g := range message.Groups {
		list.Groups = append(list.Groups, Group(g))
	}
	return list
}

// Accept takes the next list, and accepts it.
func (c *Draft) Accept() DraftList {
	c.t.Helper()
	list := c.List()
	c.Publish(DraftListStatuses, fmt.Sprintf(`{"id":%d,"status":"SUCCESSFUL"}`, list.ID))
	return list
}

// Status takes the next status, whichever it is.
func (c *Draft) Status() DraftStatus {
	c.t.Helper()
	return c.parse(c.Next(DraftStatuses))
}

// Outcome takes the next final status.
func (c *Draft) Outcome() DraftStatus {
	c.t.Helper()
	return c.parse(c.Take("a final status", func(m Message) bool { return m.Topic == DraftStatuses && c.parse(m).Status != "EXECUTING" }))
}

// Ask requests an update, accepts its list, and returns its final status.
func (c *Draft) Ask(payload string) DraftStatus {
	c.t.Helper()
	c.Request(payload)
	c.Accept()
	return c.Outcome()
}

// History returns all that the agent has sent, as "list EXECUTING list SUCCESSFUL".
func (c *Draft) History() string {
	c.t.Helper()
	var words []string
	for _, m := range c.Messages("") {
		if m.Topic == DraftLists {
			words = append(words, "list")
		} else {
			words = append(words, c.parse(m).Status)
		}
	}
	return strings.Join(words, " ")
}

func (c *Draft) parse(m Message) DraftStatus {
	c.t.Helper()
	status := DraftStatus{Text: m.Payload}
	Check(c.t, json.Unmarshal([]byte(m.Payload), &status))
	return status
}
