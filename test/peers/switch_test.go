//go:build peers

package peers

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"sm-agent/internal/debtest"
	"sm-agent/test/rig"
)

// The device goes from tedge-agent to sm-agent and back, with one broker and one plugin.
func TestSwitchingAndGoingBack(t *testing.T) {
	for name, c := range map[string]struct {
		deleteSession bool
		installs      int
	}{"as the guide says": {true, 2}, "without its last step": {false, 3}} {
		t.Run(name, func(t *testing.T) {
			d := rig.NewDevice(t)
			choosyPlugin(d).On("update-list", "cat >/dev/null")
			e, te := rig.NewThinEdge(t, d.Broker), rig.NewTe(t, d.Broker.Addr)
			rig.Check(t, os.Symlink(d.Agent.PluginDir, e.Dir+"/sm-plugins"))
			install := func(module string) {
				if r := te.Ask("software_update/"+module, rig.TeUpdateRequest(rig.Installs("pkg", module))); r.Status != "successful" {
					t.Fatal(r.Text)
				}
			}
			theirs := e.Start("tedge-agent")
			te.Next(te.Topic(rig.TeUpdate))
			install("theirs") // its result is still on the broker at the switch
			theirs.Stop()

			if c.deleteSession {
				host, port, _ := net.SplitHostPort(d.Broker.Addr)
				rig.Must(t, "mosquitto_sub", "-h", host, "-p", port, "-E", "-i", "tedge-agent#te/device/main//", "-t", "none")
			}
			d.Agent.Set("dialects", "te")
			d.Agent.Start()
			te.WaitReady(d.Agent.Pid())
			te.Clear("software_update/theirs")
			install("ours")
			te.Clear("software_update/ours")
			d.Agent.Stop()

			te.Forget()
			e.Start("tedge-agent")
			te.Next(te.Topic(rig.TeUpdate))
			te.Settle()
			if got := d.Agent.CountCalls("pkg install"); got != c.installs {
				t.Errorf("%d installs, want %d: %q", got, c.installs, d.Agent.Calls())
			}
		})
	}
}

func TestRealFlowPlugin(t *testing.T) {
	d := rig.NewDevice(t)
	e := rig.NewThinEdge(t, d.Broker)
	if strings.HasPrefix(e.Version(), "1.") {
		t.Skip("the plugin came with 2.0")
	}
	e.Program("tedge") // the plugin has it check each flow
	script := fmt.Sprintf("#!/bin/sh\nPATH='%s/bin':$PATH exec '%s' --config-dir '%[1]s' \"$@\"\n", e.Dir, e.Program("tedge-flows-plugin"))
	rig.WriteFile(t, d.Agent.PluginDir+"/flow", script, 0o755)
	rig.Check(t, os.MkdirAll(e.Dir+"/mappers/local/flows", 0o755))
	flow, err := debtest.TarGz(map[string]string{"flow.toml": "version = \"1.0\"\ninput.mqtt.topics = [\"in\"]\nsteps = []\n"})
	rig.Check(t, err)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(flow) }))
	defer server.Close()
	te := rig.NewTe(t, d.Broker.Addr)
	d.Agent.Set("dialects", "te")
	d.Agent.Start()

	install := rig.Installs("flow", "local/hello=1.0")
	install.Modules[0].URL = server.URL + "/inventory/binaries/9"
	for i, step := range []struct {
		group rig.Group
		list  string
	}{{install, "flow: local/hello=1.0"}, {rig.Modules("flow", "remove local/hello=1.0"), ""}} {
		r := te.Ask(fmt.Sprint(rig.TeUpdate, "/", i), rig.TeUpdateRequest(step.group))
		if list := te.Settle().List.String(); r.Status != "successful" || list != step.list {
			t.Fatalf("got %s and the list %q, want %q", r.Text, list, step.list)
		}
	}
}
