package blackbox

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

// Past these, nothing is refused: text is cut, or the oldest goes.
var keptLimits = []limit{
	{name: "reason from a plugin", value: 1 << 10, far: 100_000_000, keeps: func(c *capped, n int) int {
		return strings.Count(c.Update(c.id(), c.complaining(n)).Failures.String(), "x")
	}},
	{name: "log of a change", value: 128 << 10, far: 100_000_000, keeps: keepsLog},
	{name: "logs", value: 16, keeps: func(c *capped, n int) int {
		c.upTo(n, func(int) { c.Update(c.id(), rig.Installs("pkg", "a")) })
		return len(rig.Files(c.Agent.StateDir + "/logs"))
	}},
	{name: "changes remembered", value: 64, keeps: keepsChanges, arrange: (*capped).stateInMemory},
	{name: "things set aside", value: 16, keeps: func(c *capped, n int) int {
		c.Agent.Stop()
		c.upTo(n, func(i int) { rig.WriteFile(c.t, fmt.Sprint(c.Agent.StateDir, "/operations/stray", i), "x", 0o600) })
		c.start()
		return len(rig.Files(c.Agent.StateDir + "/set-aside"))
	}},
	{name: "files kept for another try", value: 1000, long: true, arrange: (*capped).stateInMemory, keeps: keepsFiles},
	{name: "run failures", value: 32, arrange: (*capped).joinFleet, keeps: func(c *capped, n int) int {
		return len(c.reportFailures(n, letters(1024)))
	}},
	{name: "message of a run failure", value: 1 << 10, arrange: (*capped).joinFleet, keeps: func(c *capped, n int) int {
		return len(rig.Decode[struct{ Message string }](c.t, c.reportFailures(1, letters(n))[0]).Message)
	}},
	{name: "reason to Cumulocity", value: 500, cloud: tenant.Bridge, keeps: func(c *capped, n int) int {
		c.complaining(n - len("Could not install a: "))
		return len(c.cloud.Install("a").Wait().Reason)
	}},
	{name: "name to Cumulocity", value: 2048, cloud: tenant.Bridge, keeps: func(c *capped, n int) int {
		c.plugin.SetInstalled(letters(n) + "=1")
		wantDone(c.t, c.cloud.Install("a"))
		return len(c.cloud.Inventory().List[0].Name)
	}},
}

// complaining returns an install that fails with n letters on standard error.
func (c *capped) complaining(n int) rig.Group {
	c.plugin.On("install", fmt.Sprintf(`head -c %d /dev/zero | tr '\0' x >&2; exit 2`, n))
	return rig.Installs("pkg", "a")
}

// The log holds the calls too, so a first change measures those.
func keepsLog(c *capped, n int) int {
	logOf := func(output int) string {
		c.plugin.On("update-list", fmt.Sprintf("exec head -c %d /dev/zero", output))
		wantSuccess(c.t, c.Update(c.id(), rig.Installs("pkg", "a")), "pkg: base=1")
		logs, _ := filepath.Glob(c.Agent.StateDir + "/logs/*") // the pattern is valid
		return rig.ReadFile(c.t, slices.Max(logs))
	}
	calls := len(logOf(1)) - 1
	return len(strings.Replace(logOf(n-calls), fmt.Sprintf("\n[%d bytes left out]\n", n-128<<10), "", 1))
}

// keepsChanges returns how many of n changes, repeated from the newest on, are not run again.
func keepsChanges(c *capped, n int) (kept int) {
	c.plugin.On("prepare", "exit 2") // which spares the other calls
	c.undo = func() { c.plugin.On("prepare", "") }
	c.upTo(n, func(i int) { c.Update(i, rig.Installs("pkg", "a")) })
	for calls := len(c.Agent.Calls()); kept < n; kept++ {
		if c.Update(n-1-kept, rig.Installs("pkg", "a")); len(c.Agent.Calls()) > calls {
			break
		}
	}
	return kept
}

// The last download fails, so the update changes nothing.
func keepsFiles(c *capped, n int) int {
	url := rig.NewWeb(c.t, offering("x")).URL
	var groups []rig.Group
	c.upTo(n, func(i int) { groups = append(groups, fromURL("pkg", fmt.Sprint("m", i), fmt.Sprint(url, "/", i))) })
	wantFailure(c.t, c.slowUpdate(append(groups, fromURL("pkg", "last", serve(c.t, nil)))...), "404")
	c.List()
	return int(downloaded(c.Device))
}

// reportFailures stores n while the server is down, and returns what then reaches it.
func (c *capped) reportFailures(n int, message string) (sent []string) {
	c.fleet.refuse("/crash", http.StatusBadGateway)
	for i := range n {
		wantAnswer(c.t, c.Agent, "POST failures", fmt.Sprintf(`{"type":"x","name":"m%d","version":"1","message":%q}`, i, message), 202)
	}
	c.fleet.waitPolls(1) // or one that has just been dropped could still be on its way
	c.fleet.stopRefusing()
	rig.Until(c.t, "the failures to go out", func() bool {
		_, err := os.Stat(c.Agent.StateDir + "/notes/fleet-failures")
		return err != nil
	})
	c.fleet.do(func() { sent, c.fleet.failures = c.fleet.failures, nil })
	return sent
}
