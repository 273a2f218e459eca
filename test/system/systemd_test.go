//go:build system

// Package system tests the agent's .deb under a real systemd. "make test-systemd" runs it.
package system

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"testing"
	"time"

	"sm-agent/internal/debtest"
	"sm-agent/test/rig"
)

const (
	dropIns  = "/etc/systemd/system/sm-agent.service.d/"
	watchdog = 3 * time.Second
)

// device is a container with the agent, a broker, and a web server of the files in dir.
type device struct {
	*container
	*rig.Client
	broker   *rig.Broker
	signer   *rig.Signer
	dir, url string
	requests int
}

// gated is a package whose install waits for a file, and prints output meanwhile.
func gated(name string) debtest.Package {
	return debtest.Package{Name: name, Version: "1", Scripts: map[string]string{
		"postinst": fmt.Sprintf("echo yes >/srv/%s.reached; until [ -e /srv/%[1]s.go ]; do echo waiting; sleep 0.2; done", name),
	}}
}

func deb(t *testing.T, binary, version string) string {
	dir := rig.Build(t, "deb-"+version, func(output string) []string {
		return []string{"sh", "-ec", `mkdir "$3"; VERSION=$4 "$0" "$1" "$2" "$3" deb`, rig.Source(t) + "/scripts/package.sh", binary, runtime.GOARCH, output, version}
	})
	return fmt.Sprintf("%s/sm-agent_%s_%s.deb", dir, version, runtime.GOARCH)
}

func want[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func (d *device) send(groups ...rig.Group) int {
	d.requests++
	d.Send(rig.Update, rig.UpdateRequest(d.requests, groups...))
	return d.requests
}

// final checks a status, and that the list or the reason holds each of the parts.
func (d *device) final(id int, status string, parts ...string) {
	d.t.Helper()
	r := d.Final(rig.Update, id)
	want(d.t, "status ("+r.Reason+")", r.Status, status)
	for _, part := range parts {
		want(d.t, fmt.Sprintf("%q in the list or in %q", part, r.Reason), strings.Contains(r.List.String()+r.Reason, part), true)
	}
}

func (d *device) installing(name string) int {
	id := d.send(rig.Installs("apt", name))
	rig.Until(d.t, "the install of "+name, func() bool { return d.read("/srv/"+name+".reached") != "" })
	return id
}

// publish serves a file with its signature, and returns the group that installs it.
func (d *device) publish(typ, module, file string) rig.Group {
	name := fmt.Sprint("/", d.requests)
	rig.Must(d.t, "cp", file, d.dir+name)
	d.signer.Sign(d.dir + name)
	group := rig.Installs(typ, module)
	group.Modules[0].URL = d.url + name
	return group
}

func (d *device) waitRunning(version string) {
	d.t.Helper()
	rig.Until(d.t, "version "+version+" to run", func() bool {
		return strings.Contains(d.try("sm-agent status --json").Stdout, `"version":"`+version+`"`)
	})
}

// wantConfigured lets a gated install go on, and checks that dpkg finishes it by itself.
func (d *device) wantConfigured(name string) {
	d.t.Helper()
	d.write("/srv/"+name+".go", "")
	rig.Until(d.t, "dpkg to finish "+name, func() bool { return d.sh("dpkg-query -Wf '${Status}' "+name) == "install ok installed" })
}

// unbootedDevice has the agent's package at /srv/agent.deb, and has not installed it.
func unbootedDevice(t *testing.T) *device {
	broker := rig.NewBroker(t)
	broker.Start()
	d := &device{container: newContainer(t), Client: rig.NewClient(t, broker.Addr, rig.AgentTopics...), signer: rig.NewSigner(t), dir: rig.Dir(t)}
	server := httptest.NewServer(http.FileServer(http.Dir(d.dir)))
	t.Cleanup(server.Close)
	d.url, d.broker = server.URL, broker
	rig.Must(t, "cp", deb(t, rig.Binary(t), rig.Version), d.root+"/srv/agent.deb")
	d.write(dropIns+"test.conf", fmt.Sprintf("[Service]\nWatchdogSec=%v\nRestartSec=0.1\nEnvironment=SM_AGENT_BROKER=%s\n", watchdog.Seconds(), broker.URL()))
	d.write("/etc/sm-agent/keys", rig.ReadFile(t, d.signer.PublicKeyFile))
	return d
}

// The steps share one container, and each leaves it fit for the next.
func TestUnderSystemd(t *testing.T) {
	d := unbootedDevice(t)
	rig.Check(t, debtest.WriteRepository(d.root+"/srv/repository",
		debtest.Package{Name: "hello", Version: "1", Depends: "libgreet", Files: map[string]string{"usr/share/hello": "one"},
			Scripts: map[string]string{"postinst": "useradd --system greeter; chown greeter /usr/share/hello; chmod u+s /usr/share/hello"}},
		debtest.Package{Name: "libgreet", Version: "1"}, gated("long"), gated("hung"), gated("stopped")))
	d.boot()

	for _, step := range []struct {
		name string
		run  func(*device)
	}{
		{"active only once ready", activeOnceReady},
		{"apt installs and removes", aptByMQTT},
		{"a long install outlives the watchdog", longInstall},
		{"the watchdog restarts a hung agent", hungAgent},
		{"a restart does not leave dpkg half done", restartDuringInstall},
		{"a good self-update stays, and a bad one rolls back", selfUpdate},
		{"the agent upgrades its own package", ownPackage},
		{"an upgrade by hand reaches the service", upgradeByHand},
		{"a restart request reboots", reboot},
		{"the locked-down variant installs archives and no more", lockedDown},
		{"removal and reinstall", removal},
	} {
		began := time.Now()
		t.Log(step.name)
		step.run(d)
		t.Logf("  passed in %.1f s", time.Since(began).Seconds())
	}
}

func activeOnceReady(d *device) {
	// The agent cannot get past its settings until this pipe is written.
	d.sh("mkfifo /srv/settings")
	d.write(dropIns+"slow.conf", "[Service]\nEnvironment=SM_AGENT_CONFIG=/srv/settings\n")
	d.sh("apt-get -qq install /srv/agent.deb")
	d.waitUnit("SubState", "start")
	time.Sleep(time.Second)
	want(d.t, "state before it is ready", d.unit("ActiveState"), "activating")
	d.sh("echo >/srv/settings")
	d.waitUnit("ActiveState", "active")
	want(d.t, "enabled", d.unit("UnitFileState"), "enabled")
	want(d.t, "what systemd finds wrong with the units", d.sh("systemd-analyze verify --man=no sm-agent.service sm-agent-mapper.service 2>&1"), "")

	d.sh("rm " + dropIns + `slow.conf; printf 'trust-keys = /etc/sm-agent/keys\ntrial-settle = 4s\n' >>/etc/sm-agent/sm-agent.conf`)
	d.sh("systemctl daemon-reload; systemctl restart sm-agent; sm-agent status")
}

func aptByMQTT(d *device) {
	d.final(d.send(rig.Installs("apt", "hello")), "successful", "hello=1", "libgreet=1", "systemd=")
	want(d.t, "the file", d.sh("stat -c '%U %a' /usr/share/hello"), "greeter 4644")
	d.final(d.send(rig.Modules("apt", "remove hello")), "successful")
	want(d.t, "the file after its removal", d.read("/usr/share/hello"), "")
	want(d.t, "the status line", strings.Contains(d.unit("StatusText"), "successful"), true)
}

func longInstall(d *device) {
	pid, id := d.unit("MainPID"), d.installing("long")
	time.Sleep(2 * watchdog)
	d.write("/srv/long.go", "")
	d.final(id, "successful", "long=1")
	want(d.t, "the process", d.unit("MainPID"), pid)
}

func hungAgent(d *device) {
	id := d.installing("hung")
	d.sh("kill -STOP " + d.unit("MainPID"))
	rig.Until(d.t, "the next agent to wait for apt", func() bool {
		return strings.Contains(d.sh("journalctl -u sm-agent"), "an earlier agent left running")
	})
	d.sh("journalctl -u sm-agent | grep -q 'Watchdog timeout'")
	d.wantConfigured("hung")
	d.final(id, "failed", "interrupted", "hung=1")
}

func restartDuringInstall(d *device) {
	d.write(dropIns+"hasty.conf", "[Service]\nExecStart=\nExecStart=/usr/bin/sm-agent run --stop-timeout=0.2s\n")
	d.sh("systemctl daemon-reload; systemctl restart sm-agent")
	id := d.installing("stopped")
	d.sh("rm " + dropIns + "hasty.conf; systemctl daemon-reload; systemctl restart sm-agent")
	d.wantConfigured("stopped")
	d.final(id, "failed", "interrupted", "stopped=1")
	want(d.t, "dpkg's audit", d.sh("dpkg --audit 2>/dev/null"), "")
}

// The trial is longer than the watchdog's time.
func selfUpdate(d *device) {
	good, bad := rig.Later(d.t, "1.3.0"), rig.Variant(d.t, "1.4.0+crash-after-ready")
	pid := d.unit("MainPID")
	d.final(d.send(d.publish("sm-agent", "sm-agent=1.3.0", good)), "successful", "sm-agent: sm-agent=1.3.0")
	d.final(d.send(d.publish("sm-agent", "sm-agent=1.4.0+crash-after-ready", bad)), "failed", "rolled back", "sm-agent: sm-agent=1.3.0")
	want(d.t, "the process", d.unit("MainPID"), pid)
	d.sh("systemctl restart sm-agent")
	d.waitRunning("1.3.0")
}

func ownPackage(d *device) {
	group := d.publish("apt", "sm-agent=2.0.0", deb(d.t, rig.Later(d.t, "2.0.0"), "2.0.0"))
	pid := d.unit("MainPID")
	d.final(d.send(group), "successful", "sm-agent=2.0.0")
	d.waitRunning("2.0.0")
	want(d.t, "the process", d.unit("MainPID"), pid)
	want(d.t, "the settings are kept", d.sh("sm-agent settings trial-settle"), "4s")
	want(d.t, "the state is kept", strings.Contains(d.sh("sm-agent events"), "install hello"), true)
}

func upgradeByHand(d *device) {
	rig.Must(d.t, "cp", deb(d.t, rig.Later(d.t, "2.1.0"), "2.1.0"), d.root+"/srv/agent.deb")
	d.sh("dpkg -i /srv/agent.deb")
	d.waitRunning("2.1.0")

	d.sh("cp /etc/sm-agent/sm-agent.conf /srv/good.conf; echo 'brokr = none' >>/etc/sm-agent/sm-agent.conf; systemctl reload sm-agent")
	rig.Until(d.t, "the refusal to reload", func() bool { return d.try("journalctl -u sm-agent | grep -q 'not reloading.*brokr'").Code == 0 })
	d.sh("cp /srv/good.conf /etc/sm-agent/sm-agent.conf; sm-agent status")
}

func reboot(d *device) {
	d.Send(rig.Restart, `{"id":1}`)
	want(d.t, "the exit status by which systemd-nspawn tells of a reboot", d.nspawn.Wait(), 133)
	want(d.t, "statuses before the boot", d.Statuses(rig.Restart, 1), "executing")
	d.boot()
	want(d.t, "status", d.Final(rig.Restart, 1).Status, "successful")
}

func lockedDown(d *device) {
	app, err := debtest.TarGz(map[string]string{"hello": "an application"})
	rig.Check(d.t, err)
	d.write("/srv/app.tar.gz", string(app))
	d.write("/srv/activate", "#!/bin/sh\ntouch \"${HOME:?}/cache\" && ! touch /etc/escaped\n")
	d.sh("chmod +x /srv/activate; echo 'archive-activate = /srv/activate' >>/etc/sm-agent/sm-agent.conf")
	d.sh("cp /usr/share/sm-agent/archive-only.conf " + dropIns + "; systemctl daemon-reload; systemctl restart sm-agent")
	d.final(d.send(d.publish("archive", "app=1", d.root+"/srv/app.tar.gz")), "successful", "archive: app=1")
	want(d.t, "the application", d.sh("cat /var/lib/sm-agent-apps/app/current/hello"), "an application")
	d.final(d.send(rig.Installs("apt", "hello")), "failed", "apt")
	d.final(d.send(d.publish("sm-agent", "sm-agent=2.2.0", rig.Later(d.t, "2.2.0"))), "successful", "sm-agent=2.2.0")
	d.sh("rm " + dropIns + "archive-only.conf; systemctl daemon-reload")
}

func removal(d *device) {
	d.sh("dpkg --remove sm-agent")
	d.waitUnit("ActiveState", "inactive")
	d.sh("dpkg -i /srv/agent.deb")
	d.waitUnit("ActiveState", "active")
	d.sh("dpkg --purge sm-agent; test ! -e /etc/sm-agent/sm-agent.conf; test -d /var/lib/sm-agent")
}
