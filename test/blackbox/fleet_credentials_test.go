package blackbox

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

// secure puts the server behind TLS that demands a client certificate, and gives the agent one.
func (s *ddiServer) secure() (server *rig.Web, ca *rig.CA, client rig.KeyPair) {
	ca = rig.NewCA(s.t)
	server, client = rig.NewSecureWeb(s.t, ca.Issue("127.0.0.1"), ca, s.ServeHTTP), ca.Issue("first")
	s.agent.Set("fleet-url", server.URL+"/acme")
	s.agent.Set("fleet-ca", ca.File)
	s.agent.Set("fleet-cert", client.CertFile)
	s.agent.Set("fleet-key", client.KeyFile)
	return server, ca, client
}

// newTunnel returns a proxy that leads only to one server.
func newTunnel(t *testing.T, to *rig.Web) *rig.Web {
	return rig.NewWeb(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodConnect || r.Host != to.Host {
			t.Errorf("the proxy is asked for %s %s", r.Method, r.Host)
			return
		}
		server, err := net.Dial("tcp", to.Host)
		if err != nil {
			return // the test is ending
		}
		defer server.Close()
		client, _, _ := http.NewResponseController(w).Hijack()
		_, _ = io.WriteString(client, "HTTP/1.1 200 OK\r\n\r\n")
		go func() {
			_, _ = io.Copy(client, server)
			client.Close()
		}()
		_, _ = io.Copy(server, client)
	})
}

func TestFleetFilesUseItsCertificateAndProxy(t *testing.T) {
	s := newHawkBit(t)
	server, ca, _ := s.secure()
	proxy := newTunnel(t, server)
	other := rig.NewSecureWeb(t, ca.Issue("127.0.0.1"), nil, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "x") })
	s.agent.Set("fleet-proxy", proxy.URL)
	s.agent.Start()
	s.wantEnd(s.offer(ddiAction{id: 1, module: "a=1", file: "x", origin: "http://127.0.0.1:1"}), "success")
	want(t, "connections through the proxy", len(proxy.Visits()), server.Handshakes())

	s.do(func() {
		s.script = func(w http.ResponseWriter, r *http.Request) bool {
			isFile := strings.HasSuffix(r.URL.Path, "app.bin")
			if isFile {
				http.Redirect(w, r, other.URL+"/app.bin", http.StatusFound)
			}
			return isFile
		}
	})
	s.wantEnd(s.offer(ddiAction{id: 2, module: "b=1", file: "x"}), "success")
	want(t, "a certificate at another port", other.Visits()[0].Certified, false)
}

func TestFleetUsesCredentialsThatChangeOnDisk(t *testing.T) {
	s := newHawkBit(t)
	server, ca, client := s.secure()
	shown := ""
	s.do(func() {
		s.anyToken = true
		s.script = func(_ http.ResponseWriter, r *http.Request) bool {
			shown = r.TLS.PeerCertificates[0].Subject.CommonName + ", " + r.Header.Get("Authorization")
			return false
		}
	})
	waitShown := func(credentials string) { s.until(credentials, func() bool { return shown == credentials }) }
	rig.WriteFile(t, s.agent.Config, "fleet-token = one\n", 0o600)
	s.agent.Start()
	waitShown("first, TargetToken one")

	renewed := ca.Issue("second")
	rig.WriteFile(t, client.CertFile, rig.ReadFile(t, renewed.CertFile), 0o644)
	s.waitPolls(3) // half a pair does not cost the connection
	rig.WriteFile(t, client.KeyFile, rig.ReadFile(t, renewed.KeyFile), 0o600)
	waitShown("second, TargetToken one")

	proxy := newTunnel(t, server)
	rig.WriteFile(t, s.agent.Config, "fleet-token = two\nfleet-proxy = "+proxy.URL+"\n", 0o600)
	waitShown("second, TargetToken two")
	want(t, "tunnels", len(proxy.Visits()), 1)

	for _, wrong := range []string{"", "# half of it\n", "fleet-token = three\nfleet-long-poll = nonsense\n"} {
		rig.WriteFile(t, s.agent.Config, wrong, 0o600)
		s.waitPolls(2)
		s.do(func() { want(t, "with the settings file "+wrong, shown, "second, TargetToken two") })
	}

	rig.WriteFile(t, ca.File, rig.ReadFile(t, rig.NewCA(t).File), 0o644)
	s.agent.WaitLog("unknown authority")
}
