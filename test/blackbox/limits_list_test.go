package blackbox

import (
	"fmt"
	"strings"

	"sm-agent/internal/debtest"
	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

var listLimits = []limit{
	{name: "modules in a list", value: 100_000, refusal: "limit of 100000 modules", try: func(c *capped, n int) string {
		return c.list(rig.Numbered(n))
	}},
	{name: "list size", value: 8 << 20, far: 40 << 20, refusal: "limit of 8 MiB", try: func(c *capped, n int) string {
		return c.list(sized(100_000, n))
	}},
	{name: "line of a list", value: 16 << 10, far: 40 << 20, refusal: "limit of 16384 bytes", try: func(c *capped, n int) string {
		return c.list(sized(1, n-len("\t")))
	}},
	{name: "modules to prune", value: 10_000, refusal: "limit of 10000 modules", try: func(c *capped, n int) string {
		return c.prune(rig.Numbered(n))
	}},
	{name: "bytes to prune", value: 1 << 20, refusal: "1 MiB", try: func(c *capped, n int) string { return c.prune(sized(10_000, n)) }},
	{name: "inventory", value: 4 << 20, refusal: "limit of 4 MiB", arrange: (*capped).joinFleet, try: tryInventory},
	{name: "control field of a package", value: 1 << 20, large: true, refusal: "limit of 1048576 bytes", try: tryControlField,
		arrange: func(c *capped) { c.root = c.Agent.UseApt() }},

	// The largest request and the largest list are in memory together.
	{name: "modules beside the largest list", value: 10_000, large: true, refusal: "limit of 10000 modules",
		try: func(c *capped, n int) string {
			c.plugin.SetInstalled(sized(100_000, 8<<20)...)
			c.plugin.On("update-list", "exit 0")
			return c.reason(c.slowUpdate(rig.Installs("pkg", sized(n, 60*n)...)))
		}},
	{name: "list size to Cumulocity", value: 8 << 20, long: true, cloud: tenant.Bridge, afterChange: true,
		refusal: "limit of 8 MiB", try: tryCloudList},
	{name: "list size by the mapper", value: 8 << 20, long: true, cloud: tenant.Mapper, afterChange: true,
		refusal: "limit of 8 MiB", try: tryCloudList},
}

// list checks that the list is whole or absent.
func (c *capped) list(modules []string) string {
	c.plugin.SetInstalled(modules...)
	r := c.List()
	if c.reason(r) == "" {
		wantSuccess(c.t, r, "pkg: "+strings.Join(modules, ", "))
	} else {
		want(c.t, "the list of a refusal", r.List, nil)
	}
	return r.Reason
}

func (c *capped) prune(modules []string) string {
	c.plugin.SetInstalled(modules...)
	c.plugin.On("update-list", `: >"$home/installed"; exec wc -l >"$home/count"`)
	reason := c.reason(sync(c.Device, c.id(), `"prune":true,`, rig.Modules("pkg")))
	if reason == "" {
		want(c.t, "removals", c.plugin.File("count"), fmt.Sprintln(len(modules)))
	}
	return reason
}

func tryControlField(c *capped, n int) string {
	field := "Provides: " + strings.Repeat(letters(98)+", ", n/100-1)
	field += letters(n - len(field))
	stanza := debtest.Package{Name: "wide", Version: "1"}.Control() + "Status: install ok installed\n" + field + "\n"
	rig.WriteFile(c.t, c.root+"/var/lib/dpkg/status", stanza, 0o644)
	return c.reason(c.slowUpdate(rig.Modules("apt", "remove absent")))
}

func (c *capped) joinFleet() {
	c.fleet = &ddiServer{t: c.t, agent: c.Agent}
	c.Agent.Set("fleet-url", c.fleet.listen().URL+"/acme")
	c.Agent.Set("device-id", "unit-1")
	c.Agent.Set("fleet-max-backoff", "100ms")
}

func tryInventory(c *capped, n int) (refusal string) {
	const modules, frame, each = 50_000, len(`{"softwareList":[{"type":"pkg","modules":[]}]}`), len(`{"name":"","version":""},`)
	c.plugin.SetInstalled(sized(modules, n-frame-modules*each+len(","))...)
	c.Agent.Stop()
	c.start() // which sends the inventory
	c.fleet.until("the inventory or its refusal", func() bool {
		_, refusal, _ = strings.Cut(c.Agent.Log(), "no current inventory")
		return refusal != "" || len(c.fleet.inventory) == n
	})
	c.wantWithinCap()
	return refusal
}

// The tenant fails the test for a message that is too long.
func tryCloudList(c *capped, n int) string {
	c.plugin.SetInstalled(sized(5000, n)...)
	c.plugin.On("update-list", "exit 0")
	op := c.cloud.Install("a")
	waitLong(c.Agent.Process, func() bool { return op.State().Status == tenant.Successful || op.State().Status == tenant.Failed })
	state := op.Wait()
	if state.Reason == "" {
		wantInventory(c.t, state, c.plugin)
	}
	return state.Reason
}
