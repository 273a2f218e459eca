package blackbox

import (
	"bufio"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

func TestEventsAreNumberedAndKept(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Set("events-topic", "device/events")
	listener := rig.NewClient(t, d.Broker.Addr, "device/events")
	d.Start()
	follower := rig.Spawn(t, d.Agent.Command("events", "--follow"), d.Agent.Dir+"/follower.log")
	d.Update(1, rig.Installs("pkg", "a=1"))
	follower.WaitLog("update 1 from tedge: successful")
	for seq, typ := int64(1), ""; typ != "operation.successful"; seq++ {
		e := rig.Decode[rig.Event](t, listener.Next("device/events").Payload)
		want(t, "the number on MQTT", e.Seq, seq)
		typ = e.Type
	}
	d.Agent.Stop()
	wantText(t, "the history, read with no service", d.Agent.Steps(""),
		"agent.started connection.up operation.executing module.started module.successful operation.successful agent.stopped")

	d.Start()
	d.Agent.Kill()
	d.Start()
	d.Update(2, rig.Installs("pkg", "b=1"))
	follower.WaitLog("update 2 from tedge: successful")
	events := d.Agent.Events()
	for i := 1; i < len(events); i++ {
		want(t, fmt.Sprintf("%v comes after %v", events[i], events[i-1]), events[i].Seq > events[i-1].Seq, true)
	}
	want(t, "events after the last but one", d.Agent.Events("--after", fmt.Sprint(events[len(events)-2].Seq))[0], events[len(events)-1])
}

func TestSlowReaderHoldsNothingUpAndIsToldWhatItMissed(t *testing.T) {
	agent, plugin := alone(t)
	plugin.On("update-list", "exit 0")
	agent.Serve()
	conn, err := net.Dial("unix", agent.Socket())
	rig.Check(t, err)
	defer conn.Close()
	fmt.Fprint(conn, "GET /v1/events?follow HTTP/1.0\r\n\r\n")
	for id := range 10 {
		wantAnswer(t, agent, "POST update?wait", install(id, rig.Numbered(1000)...), 200, `"successful"`)
	}
	last := agent.Status().LastEvent

	var seen, missed, seq int64
	for lines := bufio.NewScanner(conn); seq < last && lines.Scan(); {
		if strings.HasPrefix(lines.Text(), "{") {
			e := rig.Decode[rig.Event](t, lines.Text())
			if missed += e.Count; e.Type != "events.missed" {
				seen, seq = seen+1, e.Seq
			}
		}
	}
	want(t, "some were missed", missed > 0, true)
	want(t, "events seen and missed", seen+missed, last)
	var size int64
	for _, info := range rig.Files(agent.StateDir + "/events") {
		size += info.Size()
	}
	want(t, fmt.Sprintf("a history of %d bytes is within its bound", size), size < 280<<10, true)
}

func TestDamagedHistoryIsNoObstacle(t *testing.T) {
	agent, _ := alone(t)
	wantExit(t, agent.Run("install", "a"), 0)
	history := agent.StateDir + "/events/history"
	rig.WriteFile(t, history, rig.ReadFile(t, history)+"\x00\x00{\"seq\":9", 0o600)
	rig.WriteFile(t, history+".1", "junk", 0o600)
	agent.Serve()
	wantExit(t, agent.Run("install", "b"), 0)
	agent.Stop()
	names := slices.DeleteFunc(agent.Events(), func(e rig.Event) bool { return e.Type != "module.successful" })
	want(t, "modules in the history", len(names), 2)
}
