package blackbox

import (
	"os"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

const password = "s3cret pass#word"

// guarded returns a device whose agent has all that it needs to get into a
// listener that demands TLS, a client certificate and a password.
func guarded(t *testing.T) *rig.Device {
	t.Helper()
	t.Parallel()
	ca, broker := rig.NewCA(t), rig.NewBroker(t)
	addr := broker.ListenTLS(ca, "require_certificate true", broker.Password("device", password))
	d := rig.NewDeviceOn(t, broker)
	d.Agent.Plugin("pkg")
	pair := ca.Issue("device")
	for key, value := range map[string]string{
		"broker": "tls://" + addr, "broker-ca": ca.File, "broker-cert": pair.CertFile, "broker-key": pair.KeyFile,
		"broker-username": "device", "broker-password": password, "log-level": "debug",
	} {
		d.Agent.Set(key, value)
	}
	return d
}

func TestTLSWithCertificateAndPassword(t *testing.T) {
	d := guarded(t)
	d.Start()
	wantWorking(t, d)
	wantNoText(t, "the log", d.Agent.Log(), password)
	wantNoText(t, "doctor's report", d.Agent.Run("doctor").Output(), password)
}

func TestRefusedConnectionIsExplained(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		spoil  func(*testing.T, *rig.Agent)
		logged string
	}{
		"untrusted broker": {func(t *testing.T, a *rig.Agent) { a.Set("broker-ca", rig.NewCA(t).File) }, "unknown authority"},
		"wrong password":   {func(_ *testing.T, a *rig.Agent) { a.Set("broker-password", "wrong") }, "uthori"},
		"untrusted client": {func(t *testing.T, a *rig.Agent) {
			pair := rig.NewCA(t).Issue("device")
			a.Set("broker-cert", pair.CertFile)
			a.Set("broker-key", pair.KeyFile)
		}, "tls: "},
	} {
		t.Run(name, func(t *testing.T) {
			d := guarded(t)
			c.spoil(t, d.Agent)
			d.Agent.Start()
			d.Agent.WaitLog(c.logged)
			d.Agent.Stop()
			want(t, "messages", len(d.Messages("")), 0)
		})
	}
}

func TestSecretsOfADownloadStayPrivate(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("log-level", "debug")
	d.Start()
	url := strings.Replace(serve(t, nil), "//", "//user:hunter2@", 1) + "/gone?token=hunter2"
	r := d.Update(1, fromURL("pkg", "a", url))
	wantFailure(t, r)
	wantNoText(t, "the reason", r.Reason+r.Failures.String(), "hunter2")
	wantNoText(t, "the log", d.Agent.Log(), "hunter2")

	installing(d, plugin, 2, "a")
	for _, record := range d.Agent.Records() {
		if info, err := os.Stat(record); err == nil && info.Mode()&0o007 != 0 {
			t.Errorf("%s has mode %v, and a record can hold a token", record, info.Mode())
		}
	}
}
