//go:build peers

package peers

import (
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

// transcript gives an agent a list, an update and a failing update, and returns
// each topic's messages. What the two agents are not meant to share is left out.
func transcript(t *testing.T, te *rig.Te) map[string][]map[string]any {
	te.Next(te.Topic(rig.TeUpdate))
	good := rig.Groups{rig.Modules("pkg", "install a=1", "remove base")}
	te.Ask("software_update/good", `{"status":"init","by":"me","updateList":`+good.JSON()+`}`)
	te.Ask("software_update/bad", rig.TeUpdateRequest(rig.Installs("pkg", "bad=1")))
	te.Ask("software_list/1", rig.TeInit)
	topics := map[string][]map[string]any{}
	for _, m := range te.Messages("") {
		// 2.0 also publishes plain values and twin data, which are no part of software management.
		if !strings.HasPrefix(m.Payload, "{") || strings.Contains(m.Topic, "/twin/") || strings.HasSuffix(m.Topic, "/health/check") {
			continue
		}
		var fields map[string]any
		rig.Check(t, json.Unmarshal([]byte(strings.ReplaceAll(m.Payload, `\n"`, `"`)), &fields))
		for _, key := range []string{"@version", "logPath", "name"} { // later releases register a name too
			delete(fields, key)
		}
		for _, key := range []string{"pid", "time", "reason"} {
			if value, found := fields[key]; found {
				fields[key] = fmt.Sprintf("%T", value)
			}
		}
		topics[m.Topic] = append(topics[m.Topic], fields)
	}
	return topics
}

func TestSameMessagesAsTheRealAgent(t *testing.T) {
	run := func(start func(*rig.Device)) map[string][]map[string]any {
		d := rig.NewDevice(t)
		choosyPlugin(d).On("update-list", "cat >/dev/null") // tedge-agent fails the update on a broken pipe
		te := rig.NewTe(t, d.Broker.Addr)
		start(d)
		return transcript(t, te)
	}
	theirs := run(func(d *rig.Device) {
		e := rig.NewThinEdge(t, d.Broker)
		rig.Check(t, os.Symlink(d.Agent.PluginDir, e.Dir+"/sm-plugins"))
		e.Start("tedge-agent")
	})
	ours := run(func(d *rig.Device) {
		d.Agent.Set("dialects", "te")
		d.Agent.Start()
	})
	delete(theirs, "te/device/main///cmd/device_profile")
	for topic := range theirs {
		if !reflect.DeepEqual(ours[topic], theirs[topic]) {
			t.Errorf("%s:\n  ours %v\ntheirs %v", topic, ours[topic], theirs[topic])
		}
	}
	if len(ours) != len(theirs) {
		t.Errorf("%d topics, want %d", len(ours), len(theirs))
	}
}

// The plugin works on this machine's packages, so it is only ever let list them.
func TestRealAptPluginLists(t *testing.T) {
	d := rig.NewDevice(t)
	e := rig.NewThinEdge(t, d.Broker)
	script := fmt.Sprintf("#!/bin/sh\n[ \"$*\" = list ] || exit 2\nexec '%s' --config-dir '%s' list\n", e.Program("tedge-apt-plugin"), e.Dir)
	rig.WriteFile(t, d.Agent.PluginDir+"/apt", script, 0o755)
	d.Start()
	var want []string
	for line := range strings.Lines(rig.Must(t, "dpkg-query", "-W", "-f", "${Package}=${Version} ${Status}\n")) {
		if module, installed := strings.CutSuffix(line, " install ok installed\n"); installed {
			want = append(want, module)
		}
	}
	if got := d.List().List.String(); got != "apt: "+strings.Join(want, ", ") {
		t.Errorf("got %.500s\nwant the %d packages that dpkg has", got, len(want))
	}
	t.Logf("%d packages", len(want))
}
