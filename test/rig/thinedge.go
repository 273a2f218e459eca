package rig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// ThinEdgeID is the name in the certificate of a ThinEdge.
const ThinEdgeID = "device-1"

// ThinEdge is an installation of thin-edge.io in a throwaway folder, whose every address is on loopback.
type ThinEdge struct {
	t      T
	binary string
	Dir    string
	CA     *CA
	// Tenant is where it takes Cumulocity's HTTPS server to be. The mapper knows a tenant's URLs only by a name.
	Tenant string
}

// NewThinEdge takes the binary that TEDGE names.
func NewThinEdge(t T, broker *Broker) *ThinEdge {
	t.Helper()
	binary, err := exec.LookPath(os.Getenv("TEDGE"))
	if err != nil {
		t.Fatalf("set TEDGE to the absolute path of thin-edge.io's tedge binary: %v", err)
	}
	e := &ThinEdge{t: t, binary: binary, Dir: Dir(t), CA: NewCA(t)}
	e.Tenant = strings.Replace(FreeAddr(t), "127.0.0.1", "localhost", 1)
	for _, dir := range []string{"bin", "run", "logs", "tmp", "data", "state", "operations/c8y"} {
		Check(t, os.MkdirAll(filepath.Join(e.Dir, dir), 0o755))
	}
	pair := e.CA.Issue(ThinEdgeID)
	var config strings.Builder
	set := func(key, value string) { fmt.Fprintf(&config, "%s = %q\n", key, value) }
	for key, addr := range map[string]string{"mqtt": broker.Addr, "http": FreeAddr(t), "c8y.proxy": FreeAddr(t)} {
		host, port, _ := strings.Cut(addr, ":")
		set(key+".bind.address", host)
		set(key+".client.host", host)
		fmt.Fprintf(&config, "%[1]s.bind.port = %[2]s\n%[1]s.client.port = %[2]s\n", key, port)
	}
	for key, value := range map[string]string{
		"c8y.url": "localhost", "c8y.http": e.Tenant, "c8y.mqtt": FreeAddr(t), "c8y.root_cert_path": e.CA.File,
		"device.cert_path": pair.CertFile, "device.key_path": pair.KeyFile,
		"run.path": e.Dir + "/run", "logs.path": e.Dir + "/logs", "tmp.path": e.Dir + "/tmp",
		"data.path": e.Dir + "/data", "agent.state.path": e.Dir + "/state",
	} {
		set(key, value)
	}
	config.WriteString(`config.version = "2"
mqtt.bridge.built_in = false
sudo.enable = false
agent.enable = {config_update = false, config_snapshot = false, log_upload = false}
`)
	WriteFile(t, e.Dir+"/tedge.toml", config.String(), 0o644)
	// 2.0 gives its files to this user and group, which are "tedge" by default.
	owner := fmt.Sprintf("user = %q\ngroup = %q\n", strings.TrimSpace(Must(t, "id", "-un")), strings.TrimSpace(Must(t, "id", "-gn")))
	WriteFile(t, e.Dir+"/system.toml", owner+"[system]\nreboot = [\"false\"]\n", 0o644)
	return e
}

// Version returns the release of thin-edge.io, such as "2.0.1".
func (e *ThinEdge) Version() string {
	return strings.TrimPrefix(strings.TrimSpace(Must(e.t, e.binary, "--version")), "tedge ")
}

// Program returns the binary under the name of one of its programs.
func (e *ThinEdge) Program(name string) string {
	path := e.Dir + "/bin/" + name
	if err := os.Symlink(e.binary, path); !os.IsExist(err) {
		Check(e.t, err)
	}
	return path
}

// Command returns the command line of one of its programs.
func (e *ThinEdge) Command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(e.Program(name), append([]string{"--config-dir", e.Dir}, args...)...)
	// Nothing else is inherited: neither a proxy, nor a TEDGE_ setting.
	cmd.Dir, cmd.Env = e.Dir, []string{"PATH=" + os.Getenv("PATH"), "TEDGE_CONFIG_DIR=" + e.Dir}
	return cmd
}

// Start starts one of its programs.
func (e *ThinEdge) Start(name string, args ...string) *Process {
	process := Spawn(e.t, e.Command(name, args...), e.Dir+"/"+name+".log")
	e.t.Cleanup(func() {
		if e.t.Failed() {
			e.t.Logf("the log of %s:\n%.8000s", name, process.Log())
		}
	})
	return process
}
