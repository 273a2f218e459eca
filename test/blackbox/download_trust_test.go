package blackbox

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"sm-agent/test/rig"
)

// credentialsSeen returns the Authorization of each GET.
func credentialsSeen(web *rig.Web) string {
	var all []string
	for _, v := range web.Visits() {
		if v.Method == http.MethodGet {
			all = append(all, v.Header.Get("Authorization"))
		}
	}
	return strings.Join(all, ", ")
}

// wantSecretsKept stops the agent, and looks in its log and in all that it has stored.
func wantSecretsKept(t *testing.T, d *rig.Device, secrets ...string) {
	t.Helper()
	d.Agent.WaitForgotten()
	d.Agent.Stop()
	for _, secret := range secrets {
		wantNoText(t, "the log", d.Agent.Log(), secret)
		for name := range rig.Files(d.Agent.StateDir) {
			wantNoText(t, name, rig.ReadFile(t, d.Agent.StateDir+"/"+name), secret)
		}
	}
}

func TestDownloadCredentialsReachOnlyTheirHost(t *testing.T) {
	d, plugin := prepared(t)
	second := rig.NewWeb(t, offering("file"))
	first := rig.NewWeb(t, answering(http.StatusFound, "Location", second.URL+"/a?key=hunter2"))
	d.Agent.Set("log-level", "debug")
	d.Agent.Set("download-host", first.Host)
	d.Agent.Set("download-token", "hunter2-set")
	start(d)
	gate := plugin.Hold("install")
	d.Send(rig.Update, rig.DownloadRequest(1, first.URL+"/a?key=hunter2", nil))
	gate.WaitReached()
	for name := range rig.Files(d.Agent.StateDir + "/downloads") {
		wantNoText(t, name, name+rig.ReadFile(t, d.Agent.StateDir+"/downloads/"+name), "hunter2")
	}
	gate.Open()
	wantHandedOver(t, d.Final(rig.Update, 1), plugin, "file")
	wantHandedOver(t, d.Download(2, first.URL, rig.Fields{"auth": rig.Fields{"bearer": "hunter2"}}), plugin, "file")
	wantHandedOver(t, d.Download(3, first.URL, rig.Fields{"auth": rig.Fields{"username": "u", "password": "hunter2"}}), plugin, "file")
	wantHandedOver(t, d.Download(4, "http://v:hunter2@"+first.Host, nil), plugin, "file")
	want(t, "credentials at the first", credentialsSeen(first), "Bearer hunter2-set, Bearer hunter2, Basic dTpodW50ZXIy, Basic djpodW50ZXIy")
	for _, v := range second.Visits() {
		want(t, "what the second saw", v.Header.Get("Authorization")+v.Header.Get("Referer"), "")
	}

	other := rig.NewWeb(t, answering(http.StatusUnauthorized))
	wantFailure(t, d.Download(5, other.URL+"/?key=hunter2", nil), "401", "download-host is for another port")
	want(t, "credentials at another port", credentialsSeen(other), "")
	wantSecretsKept(t, d, "hunter2", "dTpodW50ZXIy", "djpodW50ZXIy")
}

func TestDownloadWithBasicCredentialsFromTheSettings(t *testing.T) {
	d, plugin := prepared(t)
	content := payload(200_000)
	web := rig.NewWeb(t, inTurn(stopping(content, 100_000, false), offering(content), answering(http.StatusUnauthorized)))
	d.Agent.Set("log-level", "debug")
	d.Agent.Set("download-host", web.Host)
	d.Agent.Set("download-username", "u")
	d.Agent.Set("download-password", "hunter2")
	start(d)
	wantHandedOver(t, d.Download(1, web.URL+"/a", sumField(content)), plugin, content)
	r := d.Download(2, web.URL+"/b", nil)
	wantFailure(t, r, "401", web.Host)
	wantNoText(t, "the response", r.Text, "hunter2")
	want(t, "logins", credentialsSeen(web), "Basic dTpodW50ZXIy, Basic dTpodW50ZXIy, Basic dTpodW50ZXIy")
	wantSecretsKept(t, d, "hunter2", "dTpodW50ZXIy")
}

func TestDownloadWithAPrivateCAAndAClientCertificate(t *testing.T) {
	d, plugin := started(t)
	ca := rig.NewCA(t)
	server, client := ca.Issue("127.0.0.1"), ca.Issue("device")
	second := rig.NewSecureWeb(t, server, nil, offering("file"))
	first := rig.NewSecureWeb(t, server, ca, answering(http.StatusFound, "Location", second.URL))
	restartWith := func(settings ...string) {
		d.Agent.Stop()
		for i := 0; i < len(settings); i += 2 {
			d.Agent.Set(settings[i], settings[i+1])
		}
		start(d)
	}
	wantFailure(t, d.Download(1, first.URL, nil), first.Host, "unknown authority")
	restartWith("download-ca", ca.File)
	wantFailure(t, d.Download(2, first.URL, nil), first.Host, "certificate required")
	restartWith("download-cert", client.CertFile, "download-key", client.KeyFile, "download-host", first.Host)
	wantHandedOver(t, d.Download(3, first.URL, nil), plugin, "file")
	for _, v := range second.Visits() {
		want(t, "the second server saw the certificate", v.Certified, false)
	}
}

func TestDownloadWithAWrongClock(t *testing.T) {
	d, _ := prepared(t)
	ca := rig.NewCA(t)
	d.Agent.Set("download-ca", ca.File)
	start(d)
	for id, c := range map[int]struct {
		shift time.Duration
		want  string
	}{1: {24 * time.Hour, "is not valid until"}, 2: {-24 * time.Hour, "expired at"}} {
		web, before := rig.NewSecureWeb(t, ca.IssueShifted("127.0.0.1", c.shift), nil, offering("file")), time.Now().Truncate(time.Second)
		r := d.Download(id, web.URL, nil)
		wantFailure(t, r, web.Host, c.want)
		_, told, _ := strings.Cut(r.Reason, "the device's time is ")
		if at, err := time.Parse(time.RFC3339, told); err != nil || at.Before(before) || at.After(time.Now()) {
			t.Errorf("the reason does not end with the device's time: %s", r.Reason)
		}
		want(t, "requests", web.Asked(), "")
	}
}

// newWebProxy takes the credentials u:p. It answers plain requests itself, and leads every tunnel to target.
func newWebProxy(t *testing.T, target *rig.Web) *rig.Web {
	return rig.NewWeb(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Proxy-Authorization") != "Basic dTpw" {
			w.WriteHeader(http.StatusProxyAuthRequired)
			return
		} else if r.Method != http.MethodConnect {
			fmt.Fprint(w, "proxied ", r.RequestURI)
			return
		}
		far, err := net.Dial("tcp", target.Host)
		if err != nil {
			t.Error(err)
			return
		}
		defer far.Close()
		near, _, _ := http.NewResponseController(w).Hijack() // HTTP/1.1 always allows it
		defer near.Close()
		fmt.Fprint(near, "HTTP/1.1 200 Connection established\r\n\r\n")
		go func() { _, _ = io.Copy(far, near) }()
		_, _ = io.Copy(near, far)
	})
}

func TestDownloadThroughAProxy(t *testing.T) {
	d, plugin := prepared(t)
	ca := rig.NewCA(t)
	secure := rig.NewSecureWeb(t, ca.Issue("files.test"), nil, offering("secure"))
	proxy, local := newWebProxy(t, secure), rig.NewWeb(t, offering("direct"))
	d.Agent.Set("download-ca", ca.File)
	d.Agent.Env = []string{"http_proxy=http://u:p@" + proxy.Host, "HTTPS_PROXY=u:p@" + proxy.Host}
	start(d)
	wantHandedOver(t, d.Download(1, "http://files.test/a?b", nil), plugin, "proxied http://files.test/a?b")
	wantHandedOver(t, d.Download(2, "https://files.test/a", rig.Fields{"auth": rig.Fields{"bearer": "t"}}), plugin, "secure")
	wantHandedOver(t, d.Download(3, local.URL, nil), plugin, "direct")
	want(t, "credentials at the server", credentialsSeen(secure), "Bearer t")
	for _, v := range proxy.Visits() {
		want(t, "the server's credentials at the proxy", v.Header.Get("Authorization"), "")
	}
	for _, v := range secure.Visits() {
		want(t, "the proxy's credentials at the server", v.Header.Get("Proxy-Authorization"), "")
	}

	d.Agent.Stop()
	d.Agent.Set("download-proxy", "http://u:hunter2@"+proxy.Host)
	start(d)
	wantFailure(t, d.Download(4, "http://files.test/a", nil), "407", "proxy")
	wantHandedOver(t, d.Download(6, local.URL+"/b", nil), plugin, "direct")
	wantFailure(t, d.Download(5, "https://files.test/a", nil), "407", proxy.Host)
	wantSecretsKept(t, d, "hunter2", "dTpodW50ZXIy")
}

func TestDownloadSignatures(t *testing.T) {
	d, plugin := prepared(t)
	old, next := rig.NewSigner(t), rig.NewSigner(t)
	content, dir, keys := payload(300_000), rig.Dir(t), d.Agent.Dir+"/keys"
	for name, text := range map[string]string{
		"signed": content, "signed.minisig": old.Signature(content), "unsigned": content,
		"altered": content + "!", "altered.minisig": old.Signature(content),
		"next": content, "next.minisig": next.Signature(content),
	} {
		rig.WriteFile(t, dir+"/"+name, text, 0o644)
	}
	web := rig.NewWeb(t, http.FileServer(http.Dir(dir)).ServeHTTP)
	start(d)
	wantFailure(t, d.Download(1, web.URL+"/signed", rig.Fields{"signature": old.Signature(content)}), "trust-keys is not set")

	d.Agent.Stop()
	rig.WriteFile(t, keys, rig.ReadFile(t, old.PublicKeyFile), 0o644)
	d.Agent.Set("trust-keys", keys)
	d.Agent.Set("require-signature", "yes")
	start(d)
	wantFailure(t, d.Download(2, web.URL+"/unsigned", nil), "signature", "404")
	wantFailure(t, d.Download(3, web.URL+"/next", nil), "not trusted")
	want(t, "requests", web.Asked(), "GET /unsigned.minisig, GET /next.minisig")
	wantFailure(t, d.Download(4, web.URL+"/altered", nil), "not the one that key")
	wantCalls(t, d.Agent)
	want(t, "bytes kept", downloaded(d), 0)

	wantHandedOver(t, d.Download(5, web.URL+"/signed?v=1", nil), plugin, content)
	wantHandedOver(t, d.Download(6, web.URL+"/unsigned", rig.Fields{"signature": old.Signature(content)}), plugin, content)
	wantHandedOver(t, d.Download(7, web.URL+"/unsigned", rig.Fields{"signature": web.URL + "/signed.minisig"}), plugin, content)

	// A rotation needs no restart.
	rig.WriteFile(t, keys, rig.ReadFile(t, next.PublicKeyFile), 0o644)
	wantHandedOver(t, d.Download(8, web.URL+"/next", nil), plugin, content)
	wantFailure(t, d.Download(9, web.URL+"/signed", nil), "not trusted")
}
