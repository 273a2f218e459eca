//go:build qemu

package arm

import (
	"crypto/md5"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"sm-agent/internal/tartest"
	"sm-agent/test/rig"
)

// release is one version of the application or of the agent.
type release struct {
	typ, name, version string
	file               []byte
	// digest is what inspect.sh finds if it is installed whole.
	digest string
}

func (r release) path() string { return "/" + r.name + "-" + r.version }

// request has no sha256, so that only the agent's own care keeps a resumed archive whole.
func (r release) request(id int) string {
	module := rig.Module{Name: r.name, Version: r.version, Action: "install", URL: "http://10.0.2.100" + r.path()}
	return rig.UpdateRequest(id, rig.Group{Type: r.typ, Modules: []rig.Module{module}})
}

// newApp returns 12 files, 265 kB in all, none of which another version has.
func newApp(t *testing.T, version int) release {
	random := rand.NewChaCha8([32]byte{byte(version), byte(version >> 8), byte(version >> 16)})
	var entries []tartest.Entry
	var sums []byte
	for i := range 12 {
		name, content := fmt.Sprintf("dir%d/file%d", i/4, i%4), make([]byte, 100+i*4_000)
		_, _ = random.Read(content) // it cannot fail
		entries = append(entries, tartest.File(name, 0o644, string(content)))
		sums = fmt.Appendf(sums, "%x  %s\n", md5.Sum(content), name)
	}
	return release{"archive", "app", fmt.Sprint(version), tartest.TarGz(t, entries...), fmt.Sprintf("%x", md5.Sum(sums))}
}

// build is a way to compile the agent.
type build struct {
	name string
	env  []string
}

var released = build{name: "released"}

// withoutFsync is the release with the one function that syncs made to do nothing.
func withoutFsync(t *testing.T) build {
	const call = "return f.Sync()"
	path, dir := rig.Source(t)+"/internal/durable/durable.go", rig.Dir(t)
	source := rig.ReadFile(t, path)
	if strings.Count(source, call) != 1 {
		t.Fatalf("%s no longer has %q once", path, call)
	}
	rig.WriteFile(t, dir+"/durable.go", strings.Replace(source, call, "return nil", 1), 0o644)
	overlay, err := json.Marshal(struct{ Replace map[string]string }{map[string]string{path: dir + "/durable.go"}})
	rig.Check(t, err)
	rig.WriteFile(t, dir+"/overlay.json", string(overlay), 0o644)
	return build{"without-fsync", []string{"GOFLAGS=" + os.Getenv("GOFLAGS") + " -overlay=" + dir + "/overlay.json"}}
}

func (b build) binary(t *testing.T, version string) string {
	return rig.Build(t, b.name+"/"+version, func(output string) []string {
		return append(append([]string{"env", "VERSION=" + version}, b.env...), rig.Source(t)+"/scripts/build.sh", output, "armv7")
	})
}

func (b build) agent(t *testing.T, version string) release {
	file := []byte(rig.ReadFile(t, b.binary(t, version)))
	return release{"sm-agent", "sm-agent", version, file, fmt.Sprintf("%x", md5.Sum(file))}
}

// image returns the image of "make image", with the scripts of overlay/ and a key to trust.
func (b build) image(t *testing.T, signer *rig.Signer) string {
	overlay, agent := rig.Dir(t), b.binary(t, rig.Version)
	rig.Check(t, os.CopyFS(overlay, os.DirFS("overlay")))
	rig.WriteFile(t, overlay+"/etc/sm-agent/trust-keys", rig.ReadFile(t, signer.PublicKeyFile), 0o644)
	return rig.Build(t, t.Name()+"/image", func(output string) []string {
		return []string{"env", "AGENT=" + agent, rig.Source(t) + "/scripts/image.sh", output, overlay}
	})
}
