package blackbox

import (
	"strings"
	"testing"

	"sm-agent/internal/debtest"
	"sm-agent/test/rig"
)

var repository = []debtest.Package{
	{Name: "hello", Version: "1.0", Depends: "libgreet", Files: map[string]string{"usr/share/hello": "one"}},
	{Name: "hello", Version: "2.0", Depends: "libgreet", Files: map[string]string{"usr/share/hello": "two"}},
	{Name: "libgreet", Version: "1.0"},
	{Name: "extra", Version: "1.0"},
	{Name: "vital", Version: "1.0", Essential: true},
	{Name: "sm-agent", Version: "1.0"},
}

// aptDevice returns a device whose built-in apt works on a throwaway root.
func aptDevice(t *testing.T) *rig.Device {
	t.Helper()
	d := rig.NewDevice(t)
	d.Agent.UseApt(repository...)
	return d
}

func TestAptByMosquittoPub(t *testing.T) {
	t.Parallel()
	d := rig.NewDevice(t)
	root := d.Agent.UseApt(repository...)
	d.Start()
	host, port, _ := strings.Cut(d.Broker.Addr, ":")
	rig.Must(t, "mosquitto_pub", "-h", host, "-p", port, "-q", "1", "-t", "tedge/commands/req/software/update",
		"-m", `{"id":1,"updateList":[{"type":"debian","modules":[{"name":"hello","version":"1.0","action":"install"}]}]}`)
	wantSuccess(t, d.Final(rig.Update, 1), "apt: hello=1.0, libgreet=1.0")
	want(t, "the installed file", rig.ReadFile(t, root+"/usr/share/hello"), "one")
	want(t, "dpkg's own list", rig.Must(t, "dpkg-query", "--admindir", root+"/var/lib/dpkg", "-W"), "hello\t1.0\nlibgreet\t1.0\n")

	wantSuccess(t, d.Update(2, rig.Installs("", "hello=latest")), "apt: hello=2.0, libgreet=1.0")
	r := d.Update(3, rig.Installs("apt", "absent"))
	wantFailure(t, r)
	wantText(t, "failures", r.Failures.String(), "apt: install absent (")
	want(t, "list", r.List.String(), "apt: hello=2.0, libgreet=1.0")

	wantSuccess(t, d.Update(4, rig.Modules("apt", "remove hello")), "")
	want(t, "the removed file", rig.ReadFile(t, root+"/usr/share/hello"), "")
}

func TestAptInstallsADownloadOnlyIfItIsWhatWasAskedFor(t *testing.T) {
	t.Parallel()
	d := aptDevice(t)
	deb, err := debtest.Package{Name: "probe", Version: "1.0.1", Depends: "libgreet"}.Deb()
	rig.Check(t, err)
	url := serve(t, map[string]string{"/binaries/9": string(deb)}) + "/binaries/9"
	d.Start()
	r := d.Update(1, fromURL("apt", "probe=1.0", url))
	wantFailure(t, r, "1.0.1")
	want(t, "list", r.List.String(), "")
	wantSuccess(t, d.Update(2, fromURL("apt", "probe=1.0.1", url)), "apt: libgreet=1.0, probe=1.0.1")
}

func TestAptPruneSparesWhatIsNeeded(t *testing.T) {
	t.Parallel()
	d := aptDevice(t)
	d.Start()
	all := "apt: extra=1.0, hello=2.0, libgreet=1.0, sm-agent=1.0, vital=1.0"
	wantSuccess(t, sync(d, 1, "", rig.Modules("apt", "hello", "extra", "vital", "sm-agent")), all)
	r := sync(d, 2, `"prune":true,"dryRun":true,`, rig.Modules("apt", "hello"))
	wantSuccess(t, r, all)
	want(t, "plan", r.Plan.String(), "apt: remove extra=1.0")
	wantSuccess(t, sync(d, 3, `"prune":true,`, rig.Modules("apt", "hello=1.0")), "apt: hello=1.0, libgreet=1.0, sm-agent=1.0, vital=1.0")
}
