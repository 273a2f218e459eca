//go:build system

package system

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"sm-agent/internal/debtest"
	"sm-agent/test/rig"
)

func scripted(name, version, script, commands string) debtest.Package {
	return debtest.Package{Name: name, Version: version, Scripts: map[string]string{script: commands}}
}

// apt works on the container's own /, with its configuration, its sandbox user and its triggers.
func TestAptOnItsOwnRoot(t *testing.T) {
	broker := rig.NewBroker(t)
	broker.Start()
	d := &device{container: newContainer(t), Client: rig.NewClient(t, broker.Addr, rig.AgentTopics...), dir: rig.Dir(t)}
	server := httptest.NewServer(http.FileServer(http.Dir(d.dir)))
	defer server.Close()
	rig.Check(t, debtest.WriteRepository(d.dir+"/vendor", debtest.Package{Name: "edge_mapper", Version: "1"}))
	library := debtest.Package{Name: "libcore", Version: "1.0", Files: map[string]string{"usr/lib/sysusers.d/core.conf": "u core -\n"}}
	rig.Check(t, debtest.WriteRepository(d.dir+"/main", library, debtest.Package{Name: "libcore", Version: "1.1"},
		debtest.Package{Name: "controller", Version: "1", Depends: "libcore (= 1.0)", Scripts: map[string]string{"postinst": "ldconfig; dpkg-trigger ldconfig"}},
		debtest.Package{Name: "vendor-source", Version: "1", Files: map[string]string{
			"etc/apt/sources.list.d/vendor.list": "deb [trusted=yes] " + server.URL + "/vendor ./\n",
		}},
		scripted("bad", "1", "postinst", "read answer </dev/tty"), scripted("bad", "2", "prerm", "sleep 4321"), scripted("late", "1", "postinst", "echo yes >/srv/late")))
	d.write("/etc/apt/sources.list", "deb [trusted=yes] "+server.URL+"/main ./\n")
	d.write("/etc/apt/apt.conf.d/99test", "Acquire::Retries \"0\";\nAcquire::http::Proxy \"DIRECT\";\n")
	d.write(dropIns+"test.conf", "[Service]\nEnvironment=SM_AGENT_PLUGIN_TIMEOUT=15s SM_AGENT_BROKER="+broker.URL()+"\n")
	rig.Must(t, "cp", deb(t, rig.Binary(t), rig.Version), d.root+"/srv/agent.deb")
	d.boot()
	d.sh("dpkg -i /srv/agent.deb")
	d.waitRunning(rig.Version)
	rig.Until(t, "the agent to subscribe", func() bool { return len(d.Messages("tedge/capabilities")) > 0 })

	t.Log("an update removes nothing that it does not name")
	d.final(d.send(rig.Installs("apt", "controller", "libcore=1.0")), "successful", "controller=1")
	d.final(d.send(rig.Installs("apt", "libcore=1.1")), "failed", "would remove controller", "libcore=1.0")

	t.Log("a script that hangs blocks nothing, after a reboot too")
	d.final(d.send(rig.Installs("apt", "bad=1")), "failed", "timed out", "bad.postinst")
	want(t, "a dpkg that still runs", d.try("grep -qx dpkg /proc/[0-9]*/comm").Code == 0, false)
	reboot(d)
	d.final(d.send(rig.Installs("apt", "vendor-source"), rig.Installs("apt", "edge_mapper")), "successful", "edge_mapper=1")
	d.final(d.send(rig.Installs("apt", "bad=2")), "successful", "bad=2")
	d.final(d.send(rig.Modules("apt", "remove bad")), "failed", "timed out", "bad.prerm")
	d.final(d.send(rig.Modules("apt", "remove bad")), "successful")
	want(t, "dpkg's audit", d.sh("dpkg --audit 2>/dev/null"), "")

	t.Log("an update that waits has its packages")
	d.sh("sm-agent hold test")
	id := d.send(rig.Installs("apt", "late"))
	rig.Until(t, "the update to wait", func() bool { return strings.Contains(d.sh("sm-agent status --json"), "waiting") })
	server.Close()
	d.sh("sm-agent release test")
	want(t, "the note", strings.Contains(d.Final(rig.Update, id).Text, "Old package lists were used"), true)
	want(t, "what its script wrote", d.read("/srv/late"), "yes\n")
	want(t, "the cache", d.sh("find /var/cache/apt -name '*.deb' -o -name 'sm-agent*'"), "")
}
