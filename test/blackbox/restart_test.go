package blackbox

import (
	"testing"

	"sm-agent/test/rig"
)

// rebooting asks for a restart, and returns once the stand-in command has run.
func rebooting(t *testing.T, d *rig.Device) {
	t.Helper()
	d.Send(rig.Restart, `{"id":1}`)
	wantJSON(t, d.Executing(rig.Restart, 1).Text, `{"id":1,"status":"executing"}`)
	rig.Until(t, "the restart command", func() bool { return d.Agent.CountCalls("reboot now") == 1 })
}

func TestRestartSucceedsAfterABoot(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*rig.Process){"killed": (*rig.Process).Kill, "stopped": (*rig.Process).Stop} {
		t.Run(name, func(t *testing.T) {
			d, _ := prepared(t)
			d.Agent.Set("stop-timeout", "200ms")
			d.Start()
			rebooting(t, d)
			end(d.Agent.Process)
			d.Agent.SetBootID("second-boot")
			d.Start()
			wantJSON(t, d.Final(rig.Restart, 1).Text, `{"id":1,"status":"successful"}`)

			// A request that comes twice must not make a loop of reboots.
			want(t, "the repeat", d.Ask(rig.Restart, 1, `{"id":1}`).Status, "successful")
			wantCalls(t, d.Agent, "reboot now")
		})
	}
}

func TestRestartOfTheAgentAloneIsNoReboot(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Set("restart-timeout", "3s")
	d.Start()
	rebooting(t, d)
	d.Agent.Kill()
	d.Start()
	wantFailure(t, d.Final(rig.Restart, 1))
	wantCalls(t, d.Agent, "reboot now")
}

func TestRestartThatNeverComes(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Set("restart-timeout", "500ms")
	d.Start()
	wantFailure(t, d.Ask(rig.Restart, 1, `{"id":1}`), "500ms")
	wantWorking(t, d)
}

func TestRestartCommandFails(t *testing.T) {
	d, _ := started(t)
	d.Agent.OnRestart("echo not permitted >&2; exit 1")
	wantFailure(t, d.Ask(rig.Restart, 1, `{"id":1}`), "not permitted")
	wantWorking(t, d)
}

func TestRestartWaitsForAnInstall(t *testing.T) {
	d, plugin := started(t)
	gate := installing(d, plugin, 7, "a")
	d.Send(rig.Restart, `{"id":1}`)
	rig.Until(t, "the restart to be recorded", func() bool { return len(d.Agent.Records()) == 2 })
	gate.Open()
	rig.Until(t, "the restart command", func() bool { return d.Agent.CountCalls("reboot") == 1 })
	wantCalls(t, d.Agent, "pkg prepare", "pkg update-list", "pkg install a", "pkg finalize", "reboot now")
}
