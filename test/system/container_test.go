//go:build system

package system

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"sm-agent/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// container is a throwaway Debian, booted by systemd-nspawn. It shares this
// machine's loopback, and its apt knows only a local repository.
type container struct {
	t      *testing.T
	root   string
	nspawn *rig.Process
	init   string // its process id, as seen from outside
}

func newContainer(t *testing.T) *container {
	if os.Getuid() != 0 {
		t.Fatal("systemd-nspawn needs root")
	}
	c := &container{t: t, root: rig.Dir(t) + "/root"}
	// Not under the rig's time limit: the first run fetches the root.
	if out, err := exec.Command(rig.Source(t)+"/scripts/debian-root.sh", c.root).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	c.write("/etc/apt/sources.list", "deb [trusted=yes] file:/srv/repository ./\n")
	return c
}

func (c *container) write(path, content string) { rig.WriteFile(c.t, c.root+path, content, 0o644) }

func (c *container) read(path string) string { return rig.ReadFile(c.t, c.root+path) }

func (c *container) boot() {
	c.nspawn = rig.Spawn(c.t, exec.Command("systemd-nspawn", "--quiet", "--directory", c.root, "--boot", "--register=no", "--keep-unit",
		"--console=pipe", "--link-journal=no", "--resolv-conf=off", "--timezone=off", "--machine=sm-agent-test"), c.root+".log")
	nspawn := c.nspawn
	c.t.Cleanup(func() {
		if c.t.Failed() && nspawn.Running() {
			c.t.Logf("the journal:\n%s", c.try("journalctl --no-pager -n 80 -u 'sm-agent*'").Output())
		}
		nspawn.Signal(syscall.SIGTERM) // which shuts the container down
		nspawn.Wait()
	})
	rig.Until(c.t, "the container to boot", func() bool {
		if !nspawn.Running() {
			c.t.Fatalf("systemd-nspawn ended:\n%s", nspawn.Log())
		}
		children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", nspawn.Pid()))
		c.init = strings.TrimSpace(string(children))
		// Until it is systemd, it may still see this machine's root.
		name, _ := os.ReadFile("/proc/" + c.init + "/comm")
		return c.init != "" && string(name) == "systemd\n" && c.try("systemctl is-active basic.target").Code == 0
	})
}

// try runs shell code inside.
func (c *container) try(script string) rig.Outcome {
	cmd := exec.Command("nsenter", "--target", c.init, "--all", "--root", "--wd", "/bin/sh", "-ec", script)
	cmd.Env = []string{"PATH=/usr/sbin:/usr/bin", "DEBIAN_FRONTEND=noninteractive"}
	return rig.Finish(c.t, cmd)
}

func (c *container) sh(script string) string {
	c.t.Helper()
	outcome := c.try(script)
	if outcome.Code != 0 {
		c.t.Fatalf("%s: exit status %d\n%s", script, outcome.Code, outcome.Output())
	}
	return strings.TrimSpace(outcome.Stdout)
}

func (c *container) unit(property string) string {
	return c.sh("systemctl show --value -p " + property + " sm-agent")
}

func (c *container) waitUnit(property, value string) {
	c.t.Helper()
	rig.Until(c.t, property+"="+value, func() bool { return c.unit(property) == value })
}
