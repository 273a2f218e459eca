package blackbox

import (
	"fmt"
	"testing"

	"sm-agent/test/rig"
)

// These tests hold the example messages of the protocol's specification.

const exampleList = `[
	{"type": "debian", "modules": [{"name": "nodered", "version": "1.0.0"}, {"name": "collectd", "version": "5.7"}]},
	{"type": "docker", "modules": [{"name": "nginx", "version": "1.21.0"}%s]}]`

func exampleUpdate(t *testing.T) string {
	server := serve(t, map[string]string{"/collectd-5.12.0.tar.bz2": "the tarball"})
	return `{
	"id": 123,
	"updateList": [
		{"type": "debian", "modules": [
			{"name": "nodered", "version": "1.0.0", "action": "install"},
			{"name": "collectd", "version": "5.7", "url": "` + server + `/collectd-5.12.0.tar.bz2", "action": "install"}]},
		{"type": "docker", "modules": [
			{"name": "nginx", "version": "1.21.0", "action": "install"},
			{"name": "mongodb", "version": "4.4.6", "action": "remove"}]}]}`
}

func TestExampleList(t *testing.T) {
	t.Parallel()
	d := rig.NewDevice(t)
	d.Agent.Plugin("debian", "nodered=1.0.0", "collectd=5.7")
	docker := d.Agent.Plugin("docker", "nginx=1.21.0", "mongodb=4.4.6")
	d.Agent.Plugin("empty")
	start(d)

	d.Send(rig.List, `{ "id": 123 }`)
	wantJSON(t, d.Next(rig.Responses+rig.List).Payload, `{"id": 123, "status": "executing"}`)
	wantJSON(t, d.Next(rig.Responses+rig.List).Payload, `{"id": 123, "status": "successful", "currentSoftwareList": `+
		fmt.Sprintf(exampleList, `, {"name": "mongodb", "version": "4.4.6"}`)+`}`)

	docker.On("list", "echo Request timed-out >&2; exit 2")
	r := d.Ask(rig.List, 123, `{"id": 123}`)
	wantFailure(t, r, "docker", "Request timed-out")
	wantJSON(t, r.Text, fmt.Sprintf(`{"id": 123, "status": "failed", "reason": %q}`, r.Reason))
}

func TestExampleUpdate(t *testing.T) {
	t.Parallel()
	d := rig.NewDevice(t)
	debian := d.Agent.Plugin("debian")
	d.Agent.Plugin("docker", "mongodb=4.4.6")
	d.Start()

	d.Send(rig.Update, exampleUpdate(t))
	wantJSON(t, d.Next(rig.Responses+rig.Update).Payload, `{"id": 123, "status": "executing"}`)
	wantJSON(t, d.Next(rig.Responses+rig.Update).Payload,
		`{"id": 123, "status": "successful", "currentSoftwareList": `+fmt.Sprintf(exampleList, "")+`}`)
	want(t, "the file", debian.File("file"), "the tarball")
	for _, m := range d.Messages(rig.Responses) {
		want(t, "QoS", m.QoS, 1)
	}
}

// The example goes on after a failure, where the text says to stop. The text decides.
func TestExampleFailedUpdate(t *testing.T) {
	t.Parallel()
	d := rig.NewDevice(t)
	d.Agent.Plugin("debian").On("install", `[ "$name" != collectd ] || { echo Network timeout >&2; exit 2; }`)
	d.Agent.Plugin("docker", "mongodb=4.4.6")
	d.Start()

	r := d.Ask(rig.Update, 123, exampleUpdate(t))
	wantFailure(t, r, "collectd")
	wantJSON(t, r.Text, fmt.Sprintf(`{"id": 123, "status": "failed", "reason": %q,
		"currentSoftwareList": [
			{"type": "debian", "modules": [{"name": "nodered", "version": "1.0.0"}]},
			{"type": "docker", "modules": [{"name": "mongodb", "version": "4.4.6"}]}],
		"failures": [
			{"type": "debian", "modules": [{"name": "collectd", "version": "5.7", "action": "install", "reason": "Network timeout"}]},
			{"type": "docker", "modules": [
				{"name": "nginx", "version": "1.21.0", "action": "install", "reason": "Skipped"},
				{"name": "mongodb", "version": "4.4.6", "action": "remove", "reason": "Skipped"}]}]}`, r.Reason))
}
