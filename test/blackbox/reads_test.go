package blackbox

import (
	"bufio"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"sm-agent/test/rig"
)

// manyReads is more than the queue holds.
const manyReads = 1100

func TestAbandonedListsAreDropped(t *testing.T) {
	m := newMultiFront(t, "socket")
	blocker := m.agent.Plugin("blocker")
	m.start()
	gate := m.occupy(blocker)
	get := func(path string) net.Conn {
		conn, err := net.Dial("unix", m.agent.Socket())
		rig.Check(t, err)
		fmt.Fprintf(conn, "GET /v1/%s HTTP/1.0\r\n\r\n", path)
		return conn
	}
	stream := get(fmt.Sprint("events?follow&after=", m.agent.Status().LastEvent))
	defer stream.Close()
	events := bufio.NewScanner(stream)
	for i := range manyReads {
		conn := get("software")
		rig.Check(t, stream.SetDeadline(time.Now().Add(rig.Patience)))
		for queued := false; !queued; queued = strings.Contains(events.Text(), `"operation.queued"`) {
			if !events.Scan() {
				t.Fatalf("list %d was not queued: %v", i, events.Err())
			}
		}
		conn.Close()
	}
	m.untilStatus("the lists to be dropped", func(s rig.Status) bool { return len(s.Operations) == 1 })
	want(t, "records", len(m.agent.Records()), 1)
	critical := &frontRequest{front: "socket", name: "a"}
	m.overSocket(critical, "update", scheduled(7, `"critical":true`, rig.Installs("pkg", "a=1")))
	gate.Open()
	m.wantOutcome("", critical)
}

// Over MQTT the agent cannot tell that a requester has given up.
func TestListsDoNotCrowdOutAChange(t *testing.T) {
	m := newMultiFront(t, "tedge")
	blocker := m.agent.Plugin("blocker")
	m.start()
	gate := m.occupy(blocker)
	for i := range manyReads {
		if m.tedge.Send(rig.List, fmt.Sprintf(`{"id":"list-%d"}`, i)); i == manyReads/2 {
			m.waitAcknowledged() // the broker keeps only 1,000 messages for a client
		}
	}
	wantFailure(t, m.tedge.Final(rig.List, fmt.Sprintf(`"list-%d"`, manyReads-1)), "limit")
	m.tedge.Send(rig.Update, scheduled(7, `"critical":true`, rig.Installs("pkg", "a=1")))
	m.waitAcknowledged()
	gate.Open()
	wantSuccess(t, m.tedge.Final(rig.Update, 7), "blocker: slow=1; pkg: a=1")
}

func TestClearedTeListIsDropped(t *testing.T) {
	m := newMultiFront(t, "te")
	blocker := m.agent.Plugin("blocker")
	m.start()
	m.occupy(blocker)
	m.te.Request(rig.TeList+"/1", rig.TeInit)
	m.te.State(rig.TeList+"/1", "scheduled")
	m.te.Clear(rig.TeList + "/1")
	m.untilStatus("the list to be dropped", func(s rig.Status) bool { return len(s.Operations) == 1 })
}
