package blackbox

import (
	"fmt"
	"syscall"
	"testing"

	"sm-agent/test/rig"
)

// upgradable is a running device whose module "agent" replaces the installed
// binary and the settings file, as the agent's own package does.
func upgradable(t *testing.T, binary, settings string) *updatable {
	u := newUpdatable(t)
	installed := u.Agent.Install(rig.Binary(t))
	u.plugin.On("install", fmt.Sprintf(`[ "$name" != agent ] || { install %q %q; printf %q >%q; }`, binary, installed, settings, u.Agent.Config))
	u.Start()
	return u
}

// wrapped returns a binary that runs some shell code before it is the agent.
func wrapped(t *testing.T, code string) string {
	path := rig.Dir(t) + "/wrapped"
	rig.WriteFile(t, path, fmt.Sprintf("#!/bin/sh\n%s\nexec %q \"$@\"\n", code, rig.Binary(t)), 0o755)
	return path
}

func TestUpgradeThatWouldNotStartDoesNotTakeOver(t *testing.T) {
	for _, c := range []struct{ reason, binary, settings string }{
		{"wait-limit", rig.Binary(t), "wait-limit = soon"},
		{"no-such-key", rig.Binary(t), "no-such-key = 1"},
		{"has a colon", rig.Binary(t), "c8y = tls://127.0.0.1:1\nc8y-device-id = a:b"},
		// Only the new binary finds fault with the settings.
		{"dropped-key", wrapped(t, `set -- "$@" --dropped-key=1`), ""},
	} {
		t.Run(c.reason, func(t *testing.T) {
			u := upgradable(t, c.binary, c.settings)
			want(t, "status", u.Update(1, rig.Installs("pkg", "agent")).Status, "successful")
			u.Agent.WaitLog("goes on running")
			wantText(t, "the log", u.Agent.Log(), c.reason)
			u.Agent.Signal(syscall.SIGUSR1) // as the package's script does
			u.Agent.WaitLog("not reloading")
			wantAnswer(t, u.Agent, "PATCH settings", `{"service-name":"other"}`, 409, "would not start again", c.reason)
			wantWorking(t, u.Device)
		})
	}
}

func TestUpgradeMayBringAKeyThatOnlyItKnows(t *testing.T) {
	binary := wrapped(t, `export SM_AGENT_CONFIG=/dev/null SM_AGENT_DEVICE_ID=upgraded`)
	u := upgradable(t, binary, "later-key = 1")
	want(t, "status", u.Update(1, rig.Installs("pkg", "agent")).Status, "successful")
	u.WaitUp()
	wantAnswer(t, u.Agent, "GET status", "", 200, "upgraded")
}

func TestReloadWithAnUnknownBuiltinPluginIsRefused(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Set("builtin-plugins", "")
	rig.WriteFile(t, d.Agent.Config, "builtin-plugins = none\n", 0o600)
	d.Start()
	rig.WriteFile(t, d.Agent.Config, "builtin-plugins = atp\n", 0o600)
	d.Agent.Signal(syscall.SIGUSR1)
	d.Agent.WaitLog("not reloading")
	wantWorking(t, d)
}
