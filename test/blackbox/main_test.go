// Package blackbox tests the built agent from outside, as a mapper, a plugin,
// systemd and a person see it.
package blackbox

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"
	"time"

	"sm-agent/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// prepared makes the test parallel, and returns a device whose agent is not yet
// started. Its one plugin, of type "pkg", has base=1 installed.
func prepared(t *testing.T, brokerConfig ...string) (*rig.Device, *rig.Plugin) {
	t.Helper()
	t.Parallel()
	d := rig.NewDevice(t, brokerConfig...)
	return d, d.Agent.Plugin("pkg", "base=1")
}

// started is prepared, with the agent up and the plugin found.
func started(t *testing.T, brokerConfig ...string) (*rig.Device, *rig.Plugin) {
	t.Helper()
	d, plugin := prepared(t, brokerConfig...)
	start(d)
	return d, plugin
}

// start returns once the plugins are found, after which a test may break them.
func start(d *rig.Device) {
	d.Start()
	d.Next(rig.Capabilities + rig.Sync)
}

// install returns a request to install modules of type "pkg".
func install(id int, modules ...string) string {
	return rig.UpdateRequest(id, rig.Installs("pkg", modules...))
}

// installing sends an update, and returns once the plugin is held in its install.
func installing(d *rig.Device, plugin *rig.Plugin, id int, modules ...string) *rig.Gate {
	gate := plugin.Hold("install")
	d.Send(rig.Update, install(id, modules...))
	d.Executing(rig.Update, id)
	gate.WaitReached()
	return gate
}

// fromURL returns a group that installs one module from a URL.
func fromURL(typ, module, url string) rig.Group {
	group := rig.Installs(typ, module)
	group.Modules[0].URL = url
	return group
}

// serve returns the URL of a web server on loopback that has the given files.
func serve(t *testing.T, files map[string]string) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if content, ok := files[r.URL.Path]; ok {
			http.ServeContent(w, r, "", time.Time{}, strings.NewReader(content))
		} else {
			http.NotFound(w, r)
		}
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func want[V any](t *testing.T, what string, got, want V) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %.2000s\nwant %.2000s", what, fmt.Sprintf("%#v", got), fmt.Sprintf("%#v", want))
	}
}

func wantText(t *testing.T, what, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%s does not hold %q:\n%.2000s", what, part, text)
		}
	}
}

func wantNoText(t *testing.T, what, text, part string) {
	t.Helper()
	if strings.Contains(text, part) {
		t.Errorf("%s holds %q:\n%.2000s", what, part, text)
	}
}

// wantJSON compares documents, whatever their spacing and the order of their keys.
func wantJSON(t *testing.T, got, want string) {
	t.Helper()
	var gotValue, wantValue any
	rig.Check(t, json.Unmarshal([]byte(want), &wantValue))
	if err := json.Unmarshal([]byte(got), &gotValue); err != nil || !reflect.DeepEqual(gotValue, wantValue) {
		t.Errorf("message:\n got %s\nwant %s", got, want)
	}
}

func wantSuccess(t *testing.T, r rig.Response, list string) {
	t.Helper()
	if r.Status != "successful" || r.Reason != "" || r.Failures != nil || r.List.String() != list {
		t.Errorf("got %.1000s\nwant successful, with the list %.1000q", r.Text, list)
	}
}

// wantFailure checks that the reason holds each of the parts.
func wantFailure(t *testing.T, r rig.Response, parts ...string) {
	t.Helper()
	if r.Status != "failed" || r.Reason == "" {
		t.Errorf("got %.1000s\nwant failed, with a reason", r.Text)
		return
	}
	wantText(t, "the reason", r.Reason, parts...)
}

func wantCalls(t *testing.T, agent *rig.Agent, calls ...string) {
	t.Helper()
	want(t, "calls", strings.Join(agent.Calls(), "; "), strings.Join(calls, "; "))
}

// wantWorking checks that the next request is carried out.
func wantWorking(t *testing.T, d *rig.Device) {
	t.Helper()
	r := d.Update(999_999, rig.Installs("pkg", "proof=1"))
	want(t, "status of the next request", r.Status+r.Reason, "successful")
	wantText(t, "the list after the next request", r.List.String(), "proof=1")
}
