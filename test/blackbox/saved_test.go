package blackbox

import (
	"testing"

	"sm-agent/test/rig"
)

func TestSavedSettingsApplyAndLast(t *testing.T) {
	d, _ := prepared(t)
	rig.WriteFile(t, d.Agent.Config, "mode = auto\n", 0o600)
	d.Start()
	first := d.Agent.Status().FirstEvent
	wantExit(t, d.Agent.Run("set", "mode=manual", "download-rate=1MiB"), 0, "in effect")
	d.Send(rig.Update, install(1, "a=1"))
	d.Agent.WaitState("waiting")
	want(t, "the same run", d.Agent.Status().FirstEvent, first)

	d.Agent.Kill()
	want(t, "with no service", d.Agent.Run("settings", "mode").Stdout, "manual\n")
	d.Start()
	wantAnswer(t, d.Agent, "GET settings/mode", "", 200, `"manual"`, `"saved"`)
	wantExit(t, d.Agent.Run("unset", "mode"), 0)
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a=1")

	wantExit(t, d.Agent.Run("set", "service-name=other"), 0, "The service restarts")
	d.Next("tedge/health/other")
}

func TestWrongChangeOfSettingsChangesNothing(t *testing.T) {
	agent, _ := alone(t)
	agent.Serve()
	wantExit(t, agent.Run("set", "mode=manual", "wait-limit=soon"), 2, "wait-limit")
	wantExit(t, agent.Run("set", "mod=manual"), 2, `"mode"`)
	wantExit(t, agent.Run("set", "mode"), 2, "KEY=VALUE")
	wantExit(t, agent.Run("set", "download-token=x"), 2, "download-host")
	for _, key := range []string{"trust-keys", "restart-command", "plugin-dir", "archive-activate", "archive-hooks-dir", "archive-bundled-hooks", "archive-links", "broker-ca", "require-signature"} {
		wantAnswer(t, agent, "PATCH settings", `{"`+key+`":"no"}`, 403, key)
	}
	wantAnswer(t, agent, "PATCH settings", `{"broker":"none"}`, 409, "SM_AGENT_BROKER")
	wantNoText(t, "the settings", agent.Run("settings").Stdout, "saved")
}

func TestSecretsAreNeverShown(t *testing.T) {
	agent, _ := alone(t)
	rig.WriteFile(t, agent.Config, "download-host = files.example\ndownload-token = s3cret\nlog-level = debug\n", 0o600)
	agent.Serve()
	wantExit(t, agent.Run("set", "download-host=other.example"), 2, "download-token")
	wantExit(t, agent.Run("set", "download-username=me", "download-password=s3cret2"), 0)
	_, refusal := agent.Curl("PATCH", "settings", `{"download-password":s3cret3}`)
	shown := agent.Run("settings").Output() + agent.Run("settings", "download-token", "--json").Output()
	wantText(t, "the settings", shown, "(hidden)")
	wantNoText(t, "all that is shown", shown+refusal+agent.Run("events").Output()+agent.Run("doctor").Output()+agent.Log(), "s3cret")
}

func TestUnusableSavedSettingsDoNotStopTheService(t *testing.T) {
	agent, _ := alone(t)
	for _, note := range []string{`{"mode":"sideways","from-a-later-version":"1"}`, `{"mode":`} {
		rig.WriteFile(t, agent.StateDir+"/notes/settings", "sm-agent-state 1\n"+note+"\n", 0o600)
		agent.Serve()
		want(t, "mode", agent.Status().Mode, "auto")
		wantExit(t, agent.Run("settings"), 0, "ignored")
		wantExit(t, agent.Run("set", "wait-limit=1h"), 0)
		agent.Stop()
	}
}
