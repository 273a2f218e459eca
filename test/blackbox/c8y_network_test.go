package blackbox

import (
	"encoding/base64"
	"net/http"
	"strings"
	"testing"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

func TestCloudThroughAProxy(t *testing.T) {
	d, _ := withTenant(t, tenant.Direct, tenant.WithPassword)
	proxy := rig.NewTunnelProxy(t, map[string]string{"127.0.0.1:1": d.Addr})
	d.Agent.Set("c8y", "tls://127.0.0.1:1")
	d.Agent.Set("c8y-password", "")
	configure(t, d.Agent, "c8y-proxy = http://u:hunter2@"+proxy.Host, "c8y-password = old")
	d.Launch()
	d.Agent.WaitLog("the proxy " + proxy.Host + ", asked for 127.0.0.1:1, answered 407")
	doctor := d.Agent.Run("doctor").Output()
	wantText(t, "doctor", doctor, "cumulocity: cannot connect", proxy.Host)
	wantNoText(t, "the log and doctor", d.Agent.Log()+doctor, "hunter2")

	configure(t, d.Agent, "c8y-proxy = http://u:p@"+proxy.Host, "c8y-password = "+tenant.Password)
	wantDone(t, d.Update("a", "1", d.Host("content"), "install"))
	wantText(t, "doctor", d.Agent.Run("doctor").Output(), "can be reached")
}

func TestCloudRefusesInMidSession(t *testing.T) {
	d, _ := withTenant(t, tenant.Direct, tenant.WithTap)
	d.Start()
	d.Refuse(0)
	wantDone(t, d.Install("a"))
	want(t, "connections after a CONNACK that accepts", d.Link.Attempts(), 1)
	d.Agent.WaitForgotten()
	asked := d.Count("500")
	d.Refuse(5)
	d.Agent.WaitLog("CONNACK code 5: not Authorized")
	d.WaitCount("500", asked+1)
	wantDone(t, d.Install("b"))
}

func TestCloudFilesAtTheTenantsID(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		transport tenant.Transport
		login     tenant.Option
	}{
		"token": {tenant.Direct, 0}, "password": {tenant.Direct, tenant.WithPassword},
		"bridge": {tenant.Bridge, tenant.WithPassword}, "mapper": {tenant.Mapper, tenant.WithPassword},
	} {
		t.Run(name, func(t *testing.T) {
			d, plugin := withTenant(t, c.transport, c.login)
			own, other := d.FilesAt("t100.cloud.test"), rig.NewSecureWeb(t, d.CA.Issue("t101.cloud.test"), nil, offering("foreign"))
			proxy := rig.NewTunnelProxy(t, map[string]string{"t100.cloud.test:443": own.Host, "t101.cloud.test:443": other.Host})
			d.Agent.Set("download-proxy", "http://u:p@"+proxy.Host)
			if d.Front.Set("c8y-http", "acme.cloud.test"); c.login != 0 {
				d.Front.Set("c8y-username", tenant.Username)
				d.Front.Set("c8y-password", tenant.Password)
			}
			at := func(url string) string { return strings.Replace(url, d.Files.URL, "https://t100.cloud.test", 1) }
			d.Start()
			wantDone(t, d.Update("own", "1", at(d.Host("own")), "install"))
			want(t, "the file", plugin.File("file"), "own")
			const foreign = "https://t101.cloud.test/inventory/binaries/1"
			wantDone(t, d.Update("foreign", "1", foreign, "install"))
			wantDone(t, d.Update("moved", "1", at(d.HostFunc(http.RedirectHandler(foreign, http.StatusFound).ServeHTTP)), "install"))
			for _, visit := range other.Visits() {
				want(t, "the credentials at another tenant", visit.Header.Get("Authorization"), "")
			}
		})
	}
}

func TestCloudSignedFile(t *testing.T) {
	withIDsOverEachTransport(t, func(t *testing.T, d *tenant.Device, plugin *rig.Plugin) {
		signer := rig.NewSigner(t)
		d.Agent.Set("trust-keys", signer.PublicKeyFile)
		d.Agent.Set("require-signature", "yes")
		signature := signer.Signature("content")
		file, altered, _ := d.Host("content"), d.Host("altered"), d.Host(signature)
		d.Start()
		wantFailed(t, d.Update("a", "1", file, "install"), "404", "#signature=")
		wantFailed(t, d.Update("a", "1", altered+"#signature=3", "install"), "signature")
		wantInstalls(t, d.Agent, "")
		wantDone(t, d.Update("a", "1", file+"#signature=3", "install"))
		wantDone(t, d.Update("b", "1", file+"#minisig="+base64.StdEncoding.EncodeToString([]byte(signature)), "install"))
		want(t, "the file", plugin.File("file"), "content")
	})
}

func TestCloudOffersSoftwareWithoutAType(t *testing.T) {
	d, plugin := withTenant(t, tenant.Direct)
	plugin.SetInstalled(rig.Numbered(2000)...) // so that the list goes as 140
	d.Agent.Set("c8y-types", "yes")
	d.Start()
	want(t, "whether it is offered beside declared types", d.Inventory().Offers(""), false)
	d.Agent.Stop()
	d.Agent.Set("c8y-types", "")
	d.Start()
	want(t, "whether it is offered by default", d.Inventory().Offers(""), true)
	wantInventory(t, wantDone(t, d.Install("a=1")), plugin)
}
