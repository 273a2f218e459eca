package rig

import (
	"encoding/json"
	"os/exec"
	"strconv"
	"strings"
)

// Socket returns the path of the control socket.
func (a *Agent) Socket() string { return a.settings["socket"] }

// Serve starts the service, and waits until its socket answers.
func (a *Agent) Serve() {
	a.t.Helper()
	a.Start()
	a.WaitSocket()
}

// WaitSocket waits until the socket answers.
func (a *Agent) WaitSocket() {
	a.t.Helper()
	Until(a.t, "the control socket", func() bool { return a.Run("status").Code == 0 })
}

// Curl calls the control socket with the real curl. It returns the HTTP status and the body.
func (a *Agent) Curl(method, path, body string) (int, string) {
	a.t.Helper()
	cmd := exec.Command("curl", "-qsS", "--noproxy", "*", "--unix-socket", a.Socket(), "-X", method, "-w", "%{http_code}", "http://localhost/v1/"+path)
	if body != "" {
		cmd.Args, cmd.Stdin = append(cmd.Args, "--data-binary", "@-"), strings.NewReader(body)
	}
	out := Finish(a.t, cmd).Stdout
	status, _ := strconv.Atoi(out[len(out)-3:]) // it is 000 for no answer
	return status, out[:len(out)-3]
}

// Event is an event of the agent.
type Event struct {
	Seq, Operation, Count, Bytes, Total int64
	Type, Name, Message, Front          string
}

// Status is the service's status.
type Status struct {
	Version, DeviceID, Mode string
	FirstEvent, LastEvent   int64
	Holds                   []string
	Links                   []struct {
		Front     string
		Connected bool
	}
	Operations []Operation
}

// Operation is the state of one operation.
type Operation struct {
	Operation              int64
	Front, State, WaitsFor string
	Download               struct{ Bytes, Total int64 }
}

// Number returns the operation's number as a word of a command line.
func (o Operation) Number() string { return strconv.FormatInt(o.Operation, 10) }

// Decode reads JSON that must be valid.
func Decode[V any](t T, text string) (value V) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %.500q", err, text)
	}
	return value
}

// Status asks the service.
func (a *Agent) Status() Status {
	a.t.Helper()
	return Decode[Status](a.t, a.Run("status", "--json").Stdout)
}

// WaitState waits until an operation is in a state, and returns it.
func (a *Agent) WaitState(state string) (found Operation) {
	a.t.Helper()
	Until(a.t, "an operation that is "+state, func() bool {
		for _, found = range a.Status().Operations {
			if found.State == state {
				return true
			}
		}
		return false
	})
	return found
}

// Events returns the events that are kept.
func (a *Agent) Events(args ...string) (events []Event) {
	a.t.Helper()
	for _, line := range lines(a.Run(append([]string{"events", "--json"}, args...)...).Stdout) {
		events = append(events, Decode[Event](a.t, line))
	}
	return events
}

// Steps returns the types of the events that start with prefix, less repeats in a row.
func (a *Agent) Steps(prefix string) string {
	a.t.Helper()
	var steps []string
	for _, e := range a.Events() {
		if step, ok := strings.CutPrefix(e.Type, prefix); ok && step != "progress" && (steps == nil || steps[len(steps)-1] != step) {
			steps = append(steps, step)
		}
	}
	return strings.Join(steps, " ")
}
