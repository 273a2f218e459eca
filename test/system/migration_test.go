//go:build system

package system

import (
	"strings"
	"testing"

	"sm-agent/test/rig"
)

// guideScript returns the first block of shell code below a heading of docs/thin-edge.md.
func guideScript(t *testing.T, heading string) string {
	_, section, _ := strings.Cut(rig.ReadFile(t, rig.Source(t)+"/docs/thin-edge.md"), "\n### "+heading+"\n")
	_, rest, _ := strings.Cut(section, "```sh\n")
	script, _, found := strings.Cut(rest, "```")
	if !found {
		t.Fatalf("the guide has no commands below %q", heading)
	}
	return script
}

// The units and the scripts are stand-ins, which ask of systemd what those of thin-edge.io 2.0.1 do.
func TestGuideKeepsThinEdgeOff(t *testing.T) {
	const units = "tedge-agent.service tedge-mapper-c8y.service tedge-cert-renewer@c8y.timer"
	const service = "[Service]\nExecStart=/bin/sleep infinity\n[Install]\nWantedBy=multi-user.target\n"
	d := unbootedDevice(t)
	for name, text := range map[string]string{
		"tedge-agent.service":         service,
		"tedge-mapper-c8y.service":    "[Unit]\nWants=tedge-cert-renewer@c8y.timer\n" + service,
		"tedge-cert-renewer@.service": "[Service]\nExecStart=/bin/systemctl enable --now tedge-agent\n",
		"tedge-cert-renewer@.timer":   "[Timer]\nOnActiveSec=1h\n[Install]\nWantedBy=timers.target\n",
	} {
		d.write("/lib/systemd/system/"+name, text)
	}
	d.installed()
	active := func() string {
		return d.sh("for unit in " + units + "; do if systemctl --quiet is-active $unit; then printf '%s ' $unit; fi; done")
	}
	forEachService := func(script string) {
		// As in their scripts, a step that fails does not stop the rest.
		d.sh("set +e; export DPKG_MAINTSCRIPT_PACKAGE=tedge; for unit in tedge-agent.service tedge-mapper-c8y.service; do " + script + "; done; true")
	}
	const enable = "systemctl enable $unit && systemctl start $unit" // tedge reconnect, and the mapper's rpm

	d.sh("systemctl enable --now " + units + "; systemctl disable --now " + units)
	forEachService(enable)
	want(t, "active after disable and an upgrade", active(), units)

	d.sh(guideScript(t, "Masking tedge-agent"))
	d.sh(guideScript(t, "Without the mapper"))
	want(t, "active after the guide's commands", active(), "")
	for _, script := range []string{
		enable,
		"deb-systemd-helper unmask $unit; deb-systemd-helper enable $unit; systemctl daemon-reload; deb-systemd-invoke start $unit",
		"systemctl unmask $unit; systemctl enable $unit; systemctl daemon-reload; systemctl start $unit", // no deb-systemd-helper
	} {
		forEachService(script)
		want(t, "active after "+script, active(), "")
	}
	d.sh("systemctl --no-block reboot")
	d.nspawn.Wait()
	d.boot()
	d.waitJobs()
	want(t, "active after a boot", active(), "")
	want(t, "the agent", d.unit("ActiveState"), "active")
}
