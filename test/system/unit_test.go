//go:build system

package system

import (
	"fmt"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

const mapperUnit = "sm-agent-mapper"

// installed boots the device, and installs the agent's package.
func (d *device) installed() *device {
	d.boot()
	d.sh("dpkg -i /srv/agent.deb")
	d.waitUnit("ActiveState", "active")
	return d
}

func TestPluginsHaveAHome(t *testing.T) {
	d := unbootedDevice(t)
	rig.WriteFile(t, d.root+"/etc/tedge/sm-plugins/env", "#!/bin/sh\nset -u\nprintf 'login\\t%s\\n' \"$HOME,$USER,$LOGNAME\"\n", 0o755)
	d.installed().final(d.send(rig.Installs("env", "login")), "successful", "login=/root,root,root")
}

// A container that is given the socket has such a mount.
func TestBindMountOfTheSocketOutlivesTheAgent(t *testing.T) {
	d := unbootedDevice(t).installed()
	d.sh("mkdir /srv/mounted; mount --bind /run/sm-agent /srv/mounted")
	for _, command := range []string{
		"systemctl restart sm-agent",
		"systemctl stop sm-agent; systemctl start sm-agent",
		"systemctl kill --kill-whom=main --signal=KILL sm-agent",
		"dpkg --remove sm-agent; dpkg -i /srv/agent.deb",
	} {
		old := d.unit("MainPID")
		d.sh(command)
		rig.Until(t, "a new agent after "+command, func() bool { return d.unit("MainPID") != old && d.unit("ActiveState") == "active" })
		d.sh("sm-agent status --socket /srv/mounted/control.sock")
	}
}

// mapperState returns "inactive", or the version of the binary that the mapper's process runs.
func (d *device) mapperState() string {
	return strings.TrimSpace(d.try(`state=$(systemctl is-active ` + mapperUnit + `) || { echo "$state"; exit; }
		"/proc/$(systemctl show --value -p MainPID ` + mapperUnit + `)/exe" version`).Stdout)
}

func (d *device) waitMapper(state string) {
	d.t.Helper()
	rig.Until(d.t, "the mapper to be "+state, func() bool { return strings.TrimPrefix(d.mapperState(), "sm-agent ") == state })
}

// waitJobs waits for what a package script has asked of systemd without waiting.
func (c *container) waitJobs() {
	c.t.Helper()
	rig.Until(c.t, "systemd's jobs to end", func() bool { return c.sh("systemctl list-jobs --no-legend") == "" })
}

func TestPackageKeepsTheMapperCurrent(t *testing.T) {
	d := unbootedDevice(t)
	d.write("/etc/systemd/system/"+mapperUnit+".service.d/test.conf",
		"[Service]\nRestartSec=0.1\nEnvironment=SM_AGENT_C8Y_DEVICE_ID=pump SM_AGENT_BROKER="+d.broker.URL()+"\n")
	cloud := rig.NewClient(t, d.broker.Addr, "c8y/s/us")
	waitRecord := func(prefix string) {
		t.Helper()
		cloud.Take("the record "+prefix, func(m rig.Message) bool { return strings.Contains("\n"+m.Payload, "\n"+prefix) })
	}
	d.installed().sh("dpkg -i /srv/agent.deb")
	d.waitJobs()
	want(t, "a mapper that nobody has turned on", d.mapperState(), "inactive")

	t.Log("the upgrade comes through the mapper, whose first release knows no reload")
	rig.Must(t, "cp", rig.FirstRelease(t), d.root+"/srv/first")
	d.sh("mv /usr/bin/sm-agent /srv/current; mv /srv/first /usr/bin/sm-agent; systemctl enable --now " + mapperUnit + "; mv /srv/current /usr/bin/sm-agent")
	d.waitMapper(rig.FirstVersion)
	waitRecord("500")
	url := d.publish("apt", "sm-agent=2.0.0", deb(t, rig.Later(t, "2.0.0"), "2.0.0")).Modules[0].URL
	cloud.Publish("c8y/s/ds", fmt.Sprintf("528,pump,sm-agent,2.0.0::apt,%s,install", url))
	waitRecord("503,c8y_SoftwareUpdate")
	d.waitMapper("2.0.0")
	d.waitRunning("2.0.0")

	t.Log("a binary that does not run, or refuses the settings, leaves the mapper running")
	for _, script := range []string{
		"echo 'brokr = none' >>/etc/sm-agent/sm-agent.conf; dpkg -i /srv/agent.deb",
		"sed -i /brokr/d /etc/sm-agent/sm-agent.conf; cp --remove-destination /bin/false /usr/bin/sm-agent; /var/lib/dpkg/info/sm-agent.postinst configure 1",
	} {
		d.sh(script)
		d.waitJobs()
		want(t, "the mapper after "+script, d.mapperState(), "sm-agent 2.0.0")
	}

	t.Log("a removal stops it, and a reinstall brings it back")
	d.sh("dpkg --remove sm-agent")
	d.waitMapper("inactive")
	d.sh("dpkg -i /srv/agent.deb")
	d.waitMapper(rig.Version)
	d.sh("dpkg --purge sm-agent")
	d.waitMapper("inactive")
	want(t, "links after a purge", d.sh("find /etc/systemd -type l -name 'sm-agent*'"), "")
}
