package blackbox

import (
	"strings"
	"testing"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

// The agent would answer a second copy without running it, so the requests themselves are counted.
func TestMapperPassesOnARepeatedOperationOnce(t *testing.T) {
	d, _ := withTenant(t, tenant.Mapper)
	requests := rig.NewClient(t, d.Broker.Addr, rig.Requests+rig.Update)
	first := d.Install("a")
	d.Repeat(tenant.FromDevice, "500") // two answers before any 501
	d.Start()
	wantDone(t, first)
	wantDone(t, d.Install("b"))
	requests.Take("the request for b", func(m rig.Message) bool { return strings.Contains(m.Payload, `"name":"b"`) })
	want(t, "requests", len(requests.Messages("")), 2)
}
