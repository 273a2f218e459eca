package blackbox

import (
	"fmt"
	"strings"
	"time"

	"sm-agent/test/rig"
)

var queueLimits = []limit{
	{name: "unfinished operations", value: 1000, long: true, refusal: "limit of 1000 operations",
		arrange: (*capped).stateInMemory, try: tryQueue},
	{name: "unsent statuses", value: 10_000, long: true, refusal: "too many results", try: tryUnsent, arrange: func(c *capped) {
		c.stateInMemory()
		c.acks = rig.NewAckGate(c.t, c.Broker.Addr)
		c.Agent.Set("broker", "tcp://"+c.acks.Addr)
	}},
}

// stateInMemory spares the machine's disk thousands of syncs.
func (c *capped) stateInMemory() { c.Agent.Set("state-dir", rig.NewDisk(c.t, 256<<20).Path+"/state") }

// waitHandled returns once the agent has taken in all that was sent before. A request with no id is only logged.
func (c *capped) waitHandled() {
	count := func() int { return strings.Count(c.Agent.Log(), "has no id") }
	before := count()
	c.Send(rig.List, "{}")
	waitLong(c.Agent.Process, func() bool { return count() > before })
	rig.Until(c.t, "the requests to be taken in", func() bool { return count() > before })
}

// waitStatuses waits for n statuses, for as long as they keep coming.
func (c *capped) waitStatuses(n int, status string) {
	for said, seen := 0, 0; said < n; time.Sleep(100 * time.Millisecond) {
		var messages []rig.Message
		rig.Until(c.t, "more statuses", func() bool {
			messages = c.Messages(rig.Responses)[seen:]
			return len(messages) > 0
		})
		for _, m := range messages {
			seen, said = seen+1, said+strings.Count(m.Payload, `"status":"`+status)
		}
	}
	c.Forget()
}

// Lists queue up behind an install, and all of them must be answered in the end.
func tryQueue(c *capped, n int) string {
	if c.added == 0 {
		gate := installing(c.Device, c.plugin, 0, "a")
		c.added, c.undo = 1, func() {
			gate.Open()
			c.waitStatuses(n, "successful")
		}
	}
	c.upTo(n, func(i int) { c.Send(rig.List, fmt.Sprintf(`{"id":%d}`, i)) })
	c.waitHandled()
	// The answer to a health check comes after a refusal that has been flushed.
	wantAnswer(c.t, c.Agent, "POST flush?timeout=40", "", 200, `"unsent":0`)
	c.Publish("tedge/health-check", "")
	c.WaitUp()
	for _, r := range c.Responses(rig.List, n-1) {
		return r.Reason
	}
	return ""
}

// Invalid requests are the quickest way to a status.
func tryUnsent(c *capped, n int) string {
	if c.added == 0 {
		c.acks.Close()
		c.undo = func() {
			c.acks.Open()
			c.waitStatuses(n, "failed")
		}
	}
	c.upTo(n, func(i int) {
		if c.Send(rig.Update, fmt.Sprintf(`{"id":%d}`, i)); i%1000 == 0 {
			c.waitHandled()
		}
	})
	c.waitHandled()
	_, refusal, _ := strings.Cut(c.Agent.Log(), "is ignored")
	return refusal
}
