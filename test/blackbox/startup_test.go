package blackbox

import (
	"fmt"
	"os"
	"testing"

	"sm-agent/test/rig"
)

func TestCapabilitiesAndHealth(t *testing.T) {
	d, _ := prepared(t)
	d.Start()
	for _, command := range []string{rig.List, rig.Update, rig.Sync} {
		topic := rig.Capabilities + command
		want(t, "capability", d.Next(topic), rig.Message{Topic: topic, QoS: 1})
	}
	for _, topic := range []string{"tedge/health-check", "tedge/health-check/tedge-agent"} {
		d.Publish(topic, "")
		d.WaitUp()
	}
	d.List()

	late := rig.NewClient(t, d.Broker.Addr, rig.AgentTopics...)
	want(t, "health is retained", late.Health("up", d.Agent.Pid()).Retained, true)
	want(t, "retained messages", len(late.Messages("")), 1)
}

func TestHealthGoesDown(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*rig.Process){"killed": (*rig.Process).Kill, "stopped": (*rig.Process).Stop} {
		t.Run(name, func(t *testing.T) {
			d, _ := started(t)
			end(d.Agent.Process)
			d.Health("down", d.Agent.Pid())
			late := rig.NewClient(t, d.Broker.Addr, rig.Health)
			want(t, "health is retained", late.Health("down", d.Agent.Pid()).Retained, true)
		})
	}
}

func TestNoPlugins(t *testing.T) {
	t.Parallel()
	for name, arrange := range map[string]func(t *testing.T, dir string){
		"no folder": func(t *testing.T, dir string) { rig.Check(t, os.Remove(dir)) },
		"only junk": func(t *testing.T, dir string) {
			rig.WriteFile(t, dir+"/README", "Plugins go here.\n", 0o644)
			rig.Check(t, os.Symlink(dir+"/gone", dir+"/dangling"))
			rig.Check(t, os.Mkdir(dir+"/folder", 0o755))
		},
		"list fails": func(t *testing.T, dir string) { rig.WriteFile(t, dir+"/pkg", "#!/bin/sh\nexit 2\n", 0o755) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := rig.NewDevice(t)
			arrange(t, d.Agent.PluginDir)
			d.Start()
			d.Agent.WaitLog(d.Agent.PluginDir)
			wantFailure(t, d.Update(1, rig.Installs("pkg", "a")), "pkg")
			// An empty list would tell the cloud that nothing is installed.
			wantFailure(t, d.List(), d.Agent.PluginDir)
			want(t, "capabilities", len(d.Messages(rig.Capabilities+"software")), 0)
		})
	}
}

func TestPluginAddedWhileRunning(t *testing.T) {
	d, _ := started(t)
	d.Agent.Plugin("added")
	wantSuccess(t, d.Update(1, rig.Installs("added", "a=1")), "added: a=1; pkg: base=1")
}

func TestLinkedPluginKeepsItsName(t *testing.T) {
	d, _ := prepared(t)
	rig.WriteFile(t, d.Agent.Dir+"/multi-call", "#!/bin/sh\necho \"${0##*/}\"\n", 0o755)
	rig.Check(t, os.Symlink(d.Agent.Dir+"/multi-call", d.Agent.PluginDir+"/container"))
	d.Start()
	wantSuccess(t, d.List(), "container: container; pkg: base=1")
}

func TestDefaultType(t *testing.T) {
	d, _ := started(t)
	for id, typ := range []string{``, `"type":"",`, `"type":"default",`} {
		r := d.Ask(rig.Update, id, fmt.Sprintf(`{"id":%d,"updateList":[{%s"modules":[{"name":"a","version":"%[1]d","action":"install"}]}]}`, id, typ))
		wantSuccess(t, r, fmt.Sprint("pkg: base=1, a=", id))
	}
}

func TestDefaultAmongSeveralPlugins(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Plugin("other")
	d.Start()
	wantFailure(t, d.Update(1, rig.Installs("", "a=1")), "default")
	wantCalls(t, d.Agent)

	d.Agent.Stop()
	d.Agent.Set("default-plugin", "other")
	d.Start()
	wantSuccess(t, d.Update(2, rig.Installs("", "a=1")), "other: a=1; pkg: base=1")
}

func TestExecutableHidesBuiltinAndDebianMeansApt(t *testing.T) {
	t.Parallel()
	d := aptDevice(t)
	d.Agent.Plugin("apt")
	d.Start()
	wantSuccess(t, d.Update(1, rig.Installs("debian", "only-in-the-script=1")), "apt: only-in-the-script=1")
}
