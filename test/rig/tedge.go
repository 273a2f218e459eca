package rig

import (
	"encoding/json"
	"fmt"
	"strings"
	"unicode/utf8"
)

// The topics of the tedge/commands protocol. A command follows the first two.
const (
	Requests     = "tedge/commands/req/"
	Responses    = "tedge/commands/res/"
	Capabilities = "tedge/capabilities/"
	Health       = "tedge/health/tedge-agent"
)

// The commands.
const (
	List    = "software/list"
	Update  = "software/update"
	Sync    = "software/sync"
	Restart = "control/restart"
)

// Response is a status message. It is read with encoding/json, so that the
// agent's own codec does not check its own output.
type Response struct {
	ID       json.RawMessage
	Status   string
	Reason   string
	List     Groups `json:"currentSoftwareList"`
	Failures Groups
	Plan     Groups
	// Text is the whole payload.
	Text string `json:"-"`
}

// Group is the modules of one type.
type Group struct {
	Type    string   `json:"type"`
	Modules []Module `json:"modules"`
}

// Module is a module in a request or a response.
type Module struct {
	Name    string `json:"name"`
	Version string `json:"version,omitempty"`
	URL     string `json:"url,omitempty"`
	Action  string `json:"action,omitempty"`
	Reason  string `json:"reason,omitempty"`
}

// Groups is a list of modules by type.
type Groups []Group

// String writes groups as tests compare them: "a: x=1, remove y (Skipped); b: z".
func (groups Groups) String() string {
	var types []string
	for _, group := range groups {
		var modules []string
		for _, m := range group.Modules {
			text := strings.TrimSpace(m.Action + " " + m.Name)
			if m.Version != "" {
				text += "=" + m.Version
			}
			if m.Reason != "" {
				text += " (" + m.Reason + ")"
			}
			modules = append(modules, text)
		}
		types = append(types, group.Type+": "+strings.Join(modules, ", "))
	}
	return strings.Join(types, "; ")
}

// Modules returns a group. Each module is written "[ACTION ]NAME[=VERSION]".
func Modules(typ string, modules ...string) Group {
	group := Group{Type: typ, Modules: make([]Module, len(modules))}
	for i, text := range modules {
		m := &group.Modules[i]
		if action, rest, ok := strings.Cut(text, " "); ok {
			m.Action, text = action, rest
		}
		m.Name, m.Version, _ = strings.Cut(text, "=")
	}
	return group
}

// Installs returns a group that installs each module.
func Installs(typ string, modules ...string) Group {
	group := Modules(typ, modules...)
	for i := range group.Modules {
		group.Modules[i].Action = "install"
	}
	return group
}

// UpdateRequest returns the payload of an update.
func UpdateRequest(id int, groups ...Group) string {
	return fmt.Sprintf(`{"id":%d,"updateList":%s}`, id, Groups(groups).JSON())
}

// JSON returns the groups as a request holds them.
func (groups Groups) JSON() string {
	text, _ := json.Marshal(groups) // strings and slices always encode
	return string(text)
}

// ParseResponse reads a status message, which must be valid JSON.
func ParseResponse(t T, payload string) Response {
	t.Helper()
	r := Response{Text: payload}
	if err := json.Unmarshal([]byte(payload), &r); err != nil || !utf8.ValidString(payload) {
		t.Fatalf("not valid JSON in UTF-8 (%v): %.500q", err, payload)
	}
	return r
}

// Send publishes a request.
func (c *Client) Send(command, payload string) {
	c.t.Helper()
	c.Publish(Requests+command, payload)
}

// Final takes the next final status for an id, which is a number or JSON text.
func (c *Client) Final(command string, id any) Response {
	c.t.Helper()
	return c.takeStatus(command, id, "a final status", func(status string) bool { return status != "executing" })
}

// Executing takes the next "executing" for an id.
func (c *Client) Executing(command string, id any) Response {
	c.t.Helper()
	return c.takeStatus(command, id, "executing", func(status string) bool { return status == "executing" })
}

func (c *Client) takeStatus(command string, id any, what string, match func(status string) bool) (r Response) {
	c.t.Helper()
	c.Take(fmt.Sprintf("%s of %s %v", what, command, id), func(m Message) bool {
		if m.Topic != Responses+command {
			return false
		}
		r = ParseResponse(c.t, m.Payload)
		return string(r.ID) == fmt.Sprint(id) && match(r.Status)
	})
	return r
}

// Responses returns all that has come for an id, taken or not.
func (c *Client) Responses(command string, id any) []Response {
	c.t.Helper()
	var responses []Response
	for _, m := range c.Messages(Responses + command) {
		if r := ParseResponse(c.t, m.Payload); string(r.ID) == fmt.Sprint(id) {
			responses = append(responses, r)
		}
	}
	return responses
}

// Statuses returns the statuses of Responses, as "executing successful".
func (c *Client) Statuses(command string, id any) string {
	c.t.Helper()
	var statuses []string
	for _, r := range c.Responses(command, id) {
		statuses = append(statuses, r.Status)
	}
	return strings.Join(statuses, " ")
}

// Health takes the next health message with a status, from a process.
func (c *Client) Health(status string, pid int) Message {
	c.t.Helper()
	return c.Take(fmt.Sprintf("health %q from process %d", status, pid), func(m Message) bool {
		var health struct {
			Status string
			Pid    int
		}
		return m.Topic == Health && json.Unmarshal([]byte(m.Payload), &health) == nil && health.Status == status && health.Pid == pid
	})
}
