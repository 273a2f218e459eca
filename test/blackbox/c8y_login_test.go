package blackbox

import (
	"net/http"
	"os"
	"strings"
	"testing"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

func TestCloudPasswordLogin(t *testing.T) {
	d, plugin := withTenant(t, tenant.Direct, tenant.WithPassword)
	d.Agent.Set("c8y-password", "wrong")
	d.Launch()
	d.Agent.WaitLog("not Authorized")
	d.Kill()
	d.Agent.Set("c8y-password", tenant.Password)
	d.Agent.Set("log-level", "debug")
	d.Start()
	wantDone(t, d.Update("a", "1", d.Host("content"), "install"))
	want(t, "the file", plugin.File("file"), "content")
	wantNoText(t, "the log", d.Agent.Log(), tenant.Password)
}

func TestCloudCertificateOfItsOwn(t *testing.T) {
	d, _ := withTenant(t, tenant.Direct)
	d.Agent.Set("c8y-cert", "")
	d.Agent.Set("c8y-key", "")
	made := d.Agent.Run("cert", "--c8y-device-id", tenant.DeviceID)
	want(t, made.Stderr, made.Code, 0)
	wantText(t, "the advice", made.Stderr, "Trusted certificates")
	wantNoText(t, "the output", made.Output(), "PRIVATE")
	key, err := os.Stat(d.Agent.StateDir + "/c8y/key.pem")
	rig.Check(t, err)
	want(t, "the key's mode", key.Mode(), 0o600)
	want(t, "a second run", d.Agent.Run("cert").Stdout, made.Stdout)
	wantText(t, "a run with another name", d.Agent.Run("cert", "--c8y-device-id", "other").Stderr, tenant.DeviceID, "remove it")

	d.Launch()
	d.Agent.WaitLog("cannot connect")
	want(t, "messages before the upload", len(d.Received()), 0)
	d.Kill()
	d.Trust(made.Stdout)
	d.Start()
	want(t, "the device's name", d.Inventory().Name, tenant.DeviceID)
	wantDone(t, d.Install("a"))

	// The tenant says that the device exists, which is no fault.
	d.Agent.Stop()
	d.Start()
	wantDone(t, d.Install("b"))
	wantNoText(t, "the log", d.Agent.Log(), "reports an error")
}

func TestCloudCertKeepsAKeyThatItDidNotMake(t *testing.T) {
	t.Parallel()
	agent := rig.NewAgent(t)
	rig.WriteFile(t, agent.Dir+"/key.pem", "precious", 0o600)
	outcome := agent.Run("cert", "--c8y-cert", agent.Dir+"/cert.pem", "--c8y-key", agent.Dir+"/key.pem")
	wantText(t, "the error", outcome.Stderr, "key.pem exists")
	want(t, "the key", rig.ReadFile(t, agent.Dir+"/key.pem"), "precious")
}

// elsewhere is a host that the device trusts, and that is not the tenant's.
func elsewhere(t *testing.T, d *tenant.Device) (web *rig.Web, url string) {
	web = rig.NewSecureWeb(t, d.CA.Issue("localhost"), nil, func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "locked") {
			w.WriteHeader(http.StatusUnauthorized)
		}
		_, _ = w.Write([]byte("foreign"))
	})
	return web, strings.Replace(web.URL, "127.0.0.1", "localhost", 1) + "/inventory/binaries/"
}

func TestCloudTokenIsForTheTenantAlone(t *testing.T) {
	t.Parallel()
	for _, transport := range tenant.Transports {
		for _, how := range []string{"named by c8y-http", "found out"} {
			t.Run(string(transport)+"/"+how, func(t *testing.T) {
				d, plugin := withTenant(t, transport)
				if how == "found out" {
					d.Front.Set("c8y-http", "")
				}
				d.Agent.Set("log-level", "debug")
				d.Front.Set("log-level", "debug")
				other, url := elsewhere(t, d)
				d.Start()
				wantDone(t, d.Update("own", "1", d.Host("own"), "install"))
				want(t, "the tenant's file", plugin.File("file"), "own")
				d.ExpireTokens()
				wantDone(t, d.Update("moved", "1", d.HostFunc(http.RedirectHandler(url+"1", http.StatusFound).ServeHTTP), "install"))
				want(t, "the file after a redirect", plugin.File("file"), "foreign")
				wantDone(t, d.Update("foreign", "1", url+"2", "install"))
				wantFailed(t, d.Update("locked", "1", url+"locked", "install"), "401", "localhost")

				for _, visit := range other.Visits() {
					want(t, "the credentials at "+visit.Path, visit.Header.Get("Authorization"), "")
					want(t, "whether it saw the device's certificate", visit.Certified, false)
				}
				d.Agent.WaitForgotten()
				written := d.Agent.Log() + d.Front.Log() + strings.Join(d.Received(), "\n")
				for path := range rig.Files(d.Agent.StateDir) {
					written += rig.ReadFile(t, d.Agent.StateDir+"/"+path)
				}
				for _, token := range d.Tokens() {
					wantNoText(t, "logs, state and messages", written, token)
				}
			})
		}
	}
}

// A bridge carries tokens at QoS 0.
func TestCloudTokenIsAskedForAgain(t *testing.T) {
	d, _ := withTenant(t, tenant.Mapper)
	d.Drop(tenant.ToDevice, "71,")
	d.Start()
	wantDone(t, d.Update("a", "1", d.Host("content"), "install"))
	want(t, "tokens", len(d.Tokens()), 2)
}
