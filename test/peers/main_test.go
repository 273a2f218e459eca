//go:build peers

// Package peers tests the agent with thin-edge.io's own programs. It needs their
// multi-call binary, and so is no part of "make test":
//
//	TEDGE=/path/to/tedge go -C test test -tags peers -v ./peers
package peers

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const deviceID = "device-1"

// choosyPlugin has the type "pkg" and base=1, and cannot install "bad".
func choosyPlugin(d *rig.Device) *rig.Plugin {
	plugin := d.Agent.Plugin("pkg", "base=1")
	plugin.On("install", `[ "$name" != bad ] || { echo no such thing >&2; exit 2; }`)
	return plugin
}

// thinEdge is an installation in a throwaway folder, whose every address is on loopback.
type thinEdge struct {
	t           *testing.T
	binary, dir string
	ca          *rig.CA
	// tenant is where it takes Cumulocity's HTTPS server to be. The mapper knows a tenant's URLs only by a name.
	tenant string
}

func newThinEdge(t *testing.T, broker *rig.Broker) *thinEdge {
	t.Helper()
	binary, err := exec.LookPath(os.Getenv("TEDGE"))
	if err != nil {
		t.Fatalf("set TEDGE to the absolute path of thin-edge.io 1.4.2's tedge binary: %v", err)
	}
	e := &thinEdge{t: t, binary: binary, dir: rig.Dir(t), ca: rig.NewCA(t)}
	e.tenant = strings.Replace(rig.FreeAddr(t), "127.0.0.1", "localhost", 1)
	for _, dir := range []string{"bin", "run", "logs", "tmp", "data", "state", "operations/c8y"} {
		rig.Check(t, os.MkdirAll(filepath.Join(e.dir, dir), 0o755))
	}
	pair := e.ca.Issue(deviceID)
	var config strings.Builder
	set := func(key, value string) { fmt.Fprintf(&config, "%s = %q\n", key, value) }
	for key, addr := range map[string]string{"mqtt": broker.Addr, "http": rig.FreeAddr(t), "c8y.proxy": rig.FreeAddr(t)} {
		host, port, _ := strings.Cut(addr, ":")
		set(key+".bind.address", host)
		set(key+".client.host", host)
		fmt.Fprintf(&config, "%[1]s.bind.port = %[2]s\n%[1]s.client.port = %[2]s\n", key, port)
	}
	for key, value := range map[string]string{
		"c8y.url": "localhost", "c8y.http": e.tenant, "c8y.mqtt": rig.FreeAddr(t), "c8y.root_cert_path": e.ca.File,
		"device.cert_path": pair.CertFile, "device.key_path": pair.KeyFile,
		"run.path": e.dir + "/run", "logs.path": e.dir + "/logs", "tmp.path": e.dir + "/tmp",
		"data.path": e.dir + "/data", "agent.state.path": e.dir + "/state",
	} {
		set(key, value)
	}
	config.WriteString(`config.version = "2"
mqtt.bridge.built_in = false
sudo.enable = false
agent.enable = {config_update = false, config_snapshot = false, log_upload = false}
`)
	rig.WriteFile(t, e.dir+"/tedge.toml", config.String(), 0o644)
	rig.WriteFile(t, e.dir+"/system.toml", "[system]\nreboot = [\"false\"]\n", 0o644)
	return e
}

// program returns the binary under the name of one of its programs.
func (e *thinEdge) program(name string) string {
	path := e.dir + "/bin/" + name
	rig.Check(e.t, os.Symlink(e.binary, path))
	return path
}

func (e *thinEdge) start(name string, args ...string) {
	cmd := exec.Command(e.program(name), append([]string{"--config-dir", e.dir}, args...)...)
	// Nothing else is inherited: neither a proxy, nor a TEDGE_ setting.
	cmd.Dir, cmd.Env = e.dir, []string{"PATH=" + os.Getenv("PATH"), "TEDGE_CONFIG_DIR=" + e.dir}
	process := rig.Spawn(e.t, cmd, e.dir+"/"+name+".log")
	e.t.Cleanup(func() {
		if e.t.Failed() {
			e.t.Logf("the log of %s:\n%.8000s", name, process.Log())
		}
	})
}
