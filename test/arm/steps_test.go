//go:build qemu

package arm

import (
	"strings"
	"time"
)

// The phases that cuts are spread over.
const (
	download   = "download"
	install    = "archive install"
	delivery   = "result delivery"
	selfUpdate = "self-update"
)

// step is a stretch of an update. It lasts from its marker on the console to the next step's.
type step struct {
	phase, name, marker string
	// How long it took, and how many writes and flushes, when it was not cut.
	duration time.Duration
	requests int
}

// stepList is the steps of one kind of update, in order.
type stepList []step

func appSteps() stepList {
	return stepList{
		{phase: download, name: "recording the request", marker: requestSent},
		{phase: download, name: "fetching the application", marker: "download of app started"},
		{phase: install, name: "unpacking, switching the link", marker: "download of app complete"},
		{phase: install, name: "activating, deleting an old version", marker: "activating: install"},
		{phase: delivery, name: "storing the result", marker: "(archive): successful"},
		{phase: delivery, name: "sending it, dropping the record", marker: "from tedge: successful"},
	}
}

func agentSteps() stepList {
	return stepList{
		{phase: download, name: "recording the request", marker: requestSent},
		{phase: download, name: "fetching the agent", marker: "download of sm-agent started"},
		{phase: selfUpdate, name: "checking, staging", marker: "download of sm-agent complete"},
		{phase: selfUpdate, name: "starting the trial", marker: "self-update staged"},
		{phase: selfUpdate, name: "on trial", marker: "is on trial"},
		{phase: selfUpdate, name: "committing, starting the new agent", marker: "Z stopping"},
		{phase: delivery, name: "storing the result", marker: "self-update committed"},
		{phase: delivery, name: "sending it, dropping the record", marker: "from tedge: successful"},
	}
}

// reached returns the line at which each step began, for those that did.
func (c stepList) reached(lines []line) (starts []line) {
	for _, l := range lines {
		if len(starts) < len(c) && strings.Contains(l.text, c[len(starts)].marker) {
			starts = append(starts, l)
		}
	}
	return starts
}

// measure follows an update that has just been sent, and is not cut.
func (c stepList) measure(m *machine) {
	m.t.Helper()
	var marks []line
	for _, s := range c {
		marks = append(marks, m.await(s.marker))
	}
	// Nothing is logged when the record is dropped, but the disk then falls silent.
	end := marks[len(marks)-1]
	for ; time.Since(end.at) < time.Second; time.Sleep(time.Millisecond) {
		if now := m.stamp(""); now.requests != end.requests {
			end = now
		}
	}
	marks = append(marks, end)
	for i := range c {
		c[i].duration, c[i].requests = marks[i+1].at.Sub(marks[i].at), marks[i+1].requests-marks[i].requests
		m.t.Logf("%-16s %-37s %5d ms %4d disk requests", c[i].phase, c[i].name, c[i].duration.Milliseconds(), c[i].requests)
	}
}
