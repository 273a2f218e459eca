package blackbox

import (
	"encoding/base64"
	"net/http"
	"os"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

// configure replaces the agent's settings file in one step, since the agent may be reading it.
func configure(t *testing.T, agent *rig.Agent, lines ...string) {
	path := agent.Config
	rig.WriteFile(t, path+".new", strings.Join(lines, "\n")+"\n", 0o600)
	rig.Check(t, os.Rename(path+".new", path))
}

func TestBrokerThroughAProxy(t *testing.T) {
	d, _ := prepared(t)
	proxy := rig.NewTunnelProxy(t, map[string]string{"broker.test:1883": d.Broker.Addr})
	d.Agent.Set("broker", "tcp://broker.test")
	d.Agent.Set("events-topic", "events")
	d.Agent.Set("broker-proxy", "http://u:hunter2@"+proxy.Host)
	refused := d.Agent.Run("doctor").Output()
	wantText(t, "doctor", refused, "407", proxy.Host)
	wantNoText(t, "doctor", refused, "hunter2")

	d.Agent.Set("broker-proxy", "http://u:p@"+proxy.Host)
	wantText(t, "doctor", d.Agent.Run("doctor").Output(), "accepts the agent")
	events := rig.NewClient(t, d.Broker.Addr, "events")
	start(d)
	events.Next("events")
}

func TestNetworkChangesNeedNoRestart(t *testing.T) {
	d, plugin := prepared(t)
	old, next, roots := rig.NewCA(t), rig.NewCA(t), rig.Dir(t)
	web := rig.NewSecureWeb(t, next.Issue("files.test"), nil, offering("content"))
	proxy := rig.NewTunnelProxy(t, map[string]string{"files.test:443": web.Host})
	d.Agent.Env = []string{"SSL_CERT_FILE=" + old.File, "SSL_CERT_DIR=" + roots}
	configure(t, d.Agent, "download-proxy = http://u:old@"+proxy.Host)
	start(d)
	wantFailure(t, d.Download(1, "https://files.test/a", nil), "407")

	configure(t, d.Agent, "download-proxy = http://u:p@"+proxy.Host)
	wantFailure(t, d.Download(2, "https://files.test/a", nil), "unknown authority")

	rig.WriteFile(t, roots+"/next.pem", rig.ReadFile(t, next.File), 0o644)
	configure(t, d.Agent, "download-proxy = http://u:p@"+proxy.Host, "download-host = files.test", "download-token = new")
	wantHandedOver(t, d.Download(3, "https://files.test/a", nil), plugin, "content")
	want(t, "the credentials", credentialsSeen(web), "Bearer new")

	rig.WriteFile(t, roots+"/next.pem", "withdrawn", 0o644)
	wantFailure(t, d.Download(4, "https://files.test/a", nil), "unknown authority")
}

// The API answers as GitHub's does, and the store as S3 does: a query is signed for one method and one spelling.
func TestDownloadOfAReleaseAsset(t *testing.T) {
	d, plugin := prepared(t)
	const signed = "/assets%2Fapp|1.deb?X-Amz-Credential=a%2Fb&response-content-disposition=attachment%3B%20filename%3Dapp"
	store := rig.NewWeb(t, func(w http.ResponseWriter, r *http.Request) {
		if r.RequestURI != signed || r.Method != http.MethodGet || r.Header.Get("Authorization") != "" {
			w.WriteHeader(http.StatusForbidden)
		}
		_, _ = w.Write([]byte("asset"))
	})
	api := rig.NewWeb(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Accept") == "application/octet-stream" {
			w.Header().Set("Location", store.URL+signed)
			w.WriteHeader(http.StatusFound)
		}
		_, _ = w.Write([]byte("{}"))
	})
	start(d)
	wantHandedOver(t, d.Download(1, api.URL+"/repos/o/r/releases/assets/7", rig.Fields{"auth": rig.Fields{"bearer": "t"}}), plugin, "asset")
	wantHandedOver(t, d.Download(2, store.URL+signed, nil), plugin, "asset")
}

func TestSignatureOfAPreSignedURL(t *testing.T) {
	d, plugin := prepared(t)
	signer := rig.NewSigner(t)
	signature := signer.Signature("content")
	web := rig.NewWeb(t, func(w http.ResponseWriter, r *http.Request) {
		content, found := map[string]string{"/file?key=1": "content", "/other?key=2": "altered", "/signature?key=3": signature}[r.RequestURI]
		if !found {
			w.WriteHeader(http.StatusForbidden)
		}
		_, _ = w.Write([]byte(content))
	})
	d.Agent.Set("trust-keys", signer.PublicKeyFile)
	d.Agent.Set("require-signature", "yes")
	file, inline := web.URL+"/file?key=1", "#minisig="+base64.StdEncoding.EncodeToString([]byte(signature))
	rig.WriteFile(t, d.Agent.Dir+"/a.minisig", signature, 0o644)
	installEachWay := func() {
		for _, options := range [][]string{
			{"--url", file + inline}, {"--url", file, "--signature", d.Agent.Dir + "/a.minisig"}, {"--url", file, "--signature", web.URL + "/signature?key=3"},
		} {
			outcome := d.Agent.Run(append([]string{"install", "a"}, options...)...)
			want(t, outcome.Output(), outcome.Code, 0)
		}
	}
	installEachWay()
	start(d)
	installEachWay()
	wantFailure(t, d.Download(1, file, nil), "403", "#signature=")
	wantHandedOver(t, d.Download(2, file+"#signature="+web.URL+"/signature?key=3", nil), plugin, "content")
	wantFailure(t, d.Download(3, web.URL+"/other?key=2"+inline, nil), "signature")
	wantFailure(t, d.Download(4, file+"#signature=file://"+d.Agent.Dir+"/a.minisig", nil), "on the device")
}
