//go:build peers

package peers

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"log"
	"mime/multipart"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"sm-agent/test/rig"
)

// hawkBit is one target on a throwaway server, and its agent:
//
//	HAWKBIT_URL=http://127.0.0.1:8080 go -C test test -tags peers -v -run HawkBit ./peers
//
// HAWKBIT_LOGIN is the management API's, if not admin:admin. The agent reaches the server only through
// a TLS proxy that demands a client certificate, and under whose inner name the server writes its links.
type hawkBit struct {
	t           *testing.T
	url, target string
	agent       *rig.Agent
	plugin      *rig.Plugin
	moduleType  string
	// ca signs both ends' certificates.
	ca *rig.CA
}

func newHawkBit(t *testing.T) *hawkBit {
	// The type has the target's name, so that each test makes its own.
	id := "t" + strings.ToLower(rand.Text()[:10])
	h := &hawkBit{t: t, url: strings.TrimRight(os.Getenv("HAWKBIT_URL"), "/"), target: id, moduleType: id, agent: rig.NewAgent(t)}
	if h.url == "" {
		t.Fatal("set HAWKBIT_URL to the address of a hawkBit server that may be written to")
	}
	h.plugin = h.agent.Plugin(id, "base=1")
	h.plugin.On("install", `[ "$name" != bad ] || { yes | head -c 5000 >&2; echo "no <such> thing in kühler" >&2; exit 2; }`)
	h.call("PUT", "system/configs/authentication.targettoken.enabled", `{"value":true}`)
	h.call("POST", "targets", fmt.Sprintf(`[{"controllerId":%q,"name":%[1]q,"securityToken":"token-%[1]s"}]`, id))
	typ := h.create("softwaremoduletypes", fmt.Sprintf(`{"key":%q,"name":%[1]q,"maxAssignments":9}`, id))
	h.create("distributionsettypes", fmt.Sprintf(`{"key":%q,"name":%[1]q,"optionalmodules":[{"id":%d}]}`, id, typ))
	h.ca = rig.NewCA(t)
	proxy, client := h.startProxy(), h.ca.Issue(id)
	h.agent.Set("fleet-url", proxy.URL+"/DEFAULT")
	h.agent.Set("fleet-ca", h.ca.File)
	h.agent.Set("fleet-cert", client.CertFile)
	h.agent.Set("fleet-key", client.KeyFile)
	h.agent.Set("device-id", id)
	h.agent.Set("fleet-token", "token-"+id)
	h.agent.Set("fleet-poll", "500ms")
	return h
}

// startProxy also passes on the name in the client's certificate, as hawkBit's header authentication expects.
func (h *hawkBit) startProxy() *rig.Web {
	inner, err := url.Parse(h.url)
	rig.Check(h.t, err)
	proxy := &httputil.ReverseProxy{ErrorLog: log.New(io.Discard, "", 0), Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(inner)
		r.Out.Host = "127.0.0.1:1"
		r.Out.Header.Set("X-Controller-Id", r.In.TLS.PeerCertificates[0].Subject.CommonName)
		r.Out.Header.Set("X-Authority", "authority-"+h.moduleType)
	}}
	return rig.NewSecureWeb(h.t, h.ca.Issue("127.0.0.1"), h.ca, proxy.ServeHTTP)
}

func (h *hawkBit) send(method, path, contentType string, body io.Reader) string {
	h.t.Helper()
	request, err := http.NewRequest(method, h.url+"/rest/v1/"+path, body)
	rig.Check(h.t, err)
	user, password, _ := strings.Cut(cmp.Or(os.Getenv("HAWKBIT_LOGIN"), "admin:admin"), ":")
	request.SetBasicAuth(user, password)
	request.Header.Set("Content-Type", contentType)
	response, err := (&http.Client{Timeout: rig.Patience}).Do(request)
	rig.Check(h.t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode/100 != 2 {
		h.t.Fatalf("%s %s: %s %s %v", method, path, response.Status, answer, err)
	}
	return string(answer)
}

func (h *hawkBit) call(method, path, body string) string {
	h.t.Helper()
	return h.send(method, path, "application/json", strings.NewReader(body))
}

func (h *hawkBit) create(path, object string) int {
	h.t.Helper()
	return rig.Decode[[]struct{ ID int }](h.t, h.call("POST", path, "["+object+"]"))[0].ID
}

// module makes a software module with a file, and with metadata written KEY=VALUE.
func (h *hawkBit) module(name, file string, metadata ...string) int {
	h.t.Helper()
	id := h.create("softwaremodules", fmt.Sprintf(`{"type":%q,"name":%q,"version":"1"}`, h.moduleType, name))
	for _, pair := range metadata {
		key, value, _ := strings.Cut(pair, "=")
		h.call("POST", fmt.Sprintf("softwaremodules/%d/metadata", id), fmt.Sprintf(`[{"key":%q,"value":%q,"targetVisible":true}]`, key, value))
	}
	h.upload(id, name+".bin", file)
	return id
}

func (h *hawkBit) upload(module int, filename, file string) {
	h.t.Helper()
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	part, err := form.CreateFormFile("file", filename)
	rig.Check(h.t, err)
	fmt.Fprint(part, file)
	rig.Check(h.t, form.Close())
	h.send("POST", fmt.Sprintf("softwaremodules/%d/artifacts", module), form.FormDataContentType(), &body)
}

// assign returns the path of a new action. fields are further ones of the assignment.
func (h *hawkBit) assign(module int, fields string) string {
	h.t.Helper()
	set := h.create("distributionsets", fmt.Sprintf(`{"type":%q,"name":%[1]q,"version":"%d","modules":[{"id":%[2]d}]}`, h.moduleType, module))
	answer := h.call("POST", "targets/"+h.target+"/assignedDS", fmt.Sprintf(`[{"id":%d%s}]`, set, fields))
	actions := rig.Decode[struct{ AssignedActions []struct{ ID int } }](h.t, answer).AssignedActions
	return fmt.Sprintf("targets/%s/actions/%d", h.target, actions[0].ID)
}

// await waits until an action's history has a status, and returns that history.
func (h *hawkBit) await(action, status string) (history string) {
	h.t.Helper()
	rig.Until(h.t, "the status "+status, func() bool {
		time.Sleep(200 * time.Millisecond)
		history = h.call("GET", action+"/status?limit=100", "")
		return strings.Contains(history, `"type":"`+status+`"`)
	})
	return history
}

func (h *hawkBit) wantInstalled(want string) {
	h.t.Helper()
	if got := strings.Join(h.plugin.Installed(), " "); got != want {
		h.t.Errorf("installed: got %q, want %q", got, want)
	}
}

func TestHawkBitInstallsAndRemoves(t *testing.T) {
	h := newHawkBit(t)
	h.agent.Start()
	h.await(h.assign(h.module("a", "the bytes"), ""), "finished")
	if file := h.plugin.File("file"); file != "the bytes" {
		t.Errorf("the file is %q", file)
	}
	if attributes := h.call("GET", "targets/"+h.target+"/attributes", ""); !strings.Contains(attributes, `"sm-agent":`) {
		t.Errorf("the attributes are %s", attributes)
	}
	if history := h.await(h.assign(h.module("bad", "x"), ""), "error"); !strings.Contains(history, "Could not install bad") ||
		!strings.Contains(history, "no [such] thing") {
		t.Errorf("the history has no reason: %s", history)
	}
	h.await(h.assign(h.module("base", "x", "action=remove"), ""), "finished")
	h.wantInstalled("a=1")
}

func TestHawkBitCancels(t *testing.T) {
	h := newHawkBit(t)
	h.agent.Serve()
	h.agent.Run("hold")
	action := h.assign(h.module("a", "x"), "")
	h.agent.WaitState("waiting")
	h.call("DELETE", action, "")
	h.await(action, "canceled")
	h.agent.WaitForgotten()
	h.agent.Run("release")

	gate := h.plugin.Hold("install")
	action = h.assign(h.module("b", "x"), "")
	gate.WaitReached()
	h.call("DELETE", action, "")
	h.await(action, "cancel_rejected")
	gate.Open()
	h.await(action, "finished")
	h.wantInstalled("base=1 b=1")
}

func TestHawkBitHoldsBack(t *testing.T) {
	h := newHawkBit(t)
	h.agent.Serve()
	h.await(h.assign(h.module("a", "x"), `,"type":"downloadonly"`), "downloaded")
	h.agent.WaitForgotten()

	opens := time.Now().UTC().Add(15 * time.Second)
	window := fmt.Sprintf(`,"maintenanceWindow":{"schedule":%q,"duration":"00:10:00","timezone":"+00:00"}`, opens.Format("5 4 15 2 1 ? 2006"))
	action := h.assign(h.module("b", "x"), window)
	h.await(action, "downloaded")
	h.wantInstalled("base=1")
	h.await(action, "finished")
	h.wantInstalled("base=1 b=1")
}

func TestHawkBitGatewayToken(t *testing.T) {
	h := newHawkBit(t)
	h.call("PUT", "system/configs/authentication.gatewaytoken.enabled", `{"value":true}`)
	h.call("PUT", "system/configs/authentication.gatewaytoken.key", `{"value":"gateway-`+h.target+`"}`)
	h.agent.Set("fleet-token", "")
	h.agent.Start()
	h.agent.WaitLog("is not enrolled")
	h.agent.Stop()

	h.target += "+kühler"
	h.agent.Set("device-id", h.target)
	h.agent.Set("fleet-gateway-token", "gateway-"+h.moduleType)
	h.agent.Start()
	h.agent.WaitLog("connection up") // which makes the target
	h.await(h.assign(h.module("a", "x"), ""), "finished")
	h.wantInstalled("base=1 a=1")
}

func TestHawkBitLoginByCertificate(t *testing.T) {
	h := newHawkBit(t)
	h.call("PUT", "system/configs/authentication.header.enabled", `{"value":true}`)
	h.call("PUT", "system/configs/authentication.header.authority", `{"value":"authority-`+h.target+`"}`)
	h.agent.Set("fleet-token", "")
	h.agent.Start()
	h.await(h.assign(h.module("a", "x"), ""), "finished")
}

func TestHawkBitRefusesAnID(t *testing.T) {
	h := newHawkBit(t)
	h.call("PUT", "system/configs/authentication.gatewaytoken.enabled", `{"value":true}`)
	h.call("PUT", "system/configs/authentication.gatewaytoken.key", `{"value":"gateway-`+h.target+`"}`)
	h.agent.Set("fleet-token", "")
	h.agent.Set("fleet-gateway-token", "gateway-"+h.target)
	for _, id := range []string{"a/b", "a;b", "a%b", `a\b`} {
		h.agent.Set("device-id", id)
		h.agent.Serve()
		rig.Until(t, "the refusal of "+id, func() bool { return strings.Contains(h.agent.Run("status").Stdout, "neither sm-fleet nor hawkBit") })
		h.agent.Stop()
	}
}

func TestHawkBitConfirmationFlow(t *testing.T) {
	h := newHawkBit(t)
	h.call("PUT", "system/configs/user.confirmation.flow.enabled", `{"value":true}`)
	defer h.call("PUT", "system/configs/user.confirmation.flow.enabled", `{"value":false}`)
	const ask = `,"confirmationRequired":true`
	h.agent.Serve()
	if history := h.await(h.assign(h.module("a", "x"), ask), "finished"); !strings.Contains(history, "automatic mode") {
		t.Errorf("the history has no confirmation: %s", history)
	}

	h.agent.Run("set", "mode=manual")
	action := h.assign(h.module("b", "x"), ask)
	h.agent.Run("release", h.agent.WaitState("waiting").Number())
	if history := h.await(action, "finished"); !strings.Contains(history, "Confirmed by the controller") {
		t.Errorf("the history has no confirmation: %s", history)
	}

	denied := h.assign(h.module("c", "x"), ask)
	h.agent.Run("cancel", h.agent.WaitState("waiting").Number())
	rig.Until(t, "the denial", func() bool {
		return strings.Contains(h.await(denied, "wait_for_confirmation"), "Target rejected action")
	})
	action = h.assign(h.module("d", "x"), ask)
	h.await(denied, "canceled")
	h.agent.Run("release", h.agent.WaitState("waiting").Number())
	h.await(action, "finished")
	h.wantInstalled("base=1 a=1 b=1 d=1")
}

func TestHawkBitSignaturesAndFileNames(t *testing.T) {
	h := newHawkBit(t)
	signer := rig.NewSigner(t)
	h.agent.Set("trust-keys", signer.PublicKeyFile)
	h.agent.Set("require-signature", "true")
	h.agent.Start()
	h.await(h.assign(h.module("a", "x", "signature="+signer.Signature("x")), ""), "finished")
	h.await(h.assign(h.module("forged", "y", "signature="+signer.Signature("x")), ""), "error")

	module := h.create("softwaremodules", fmt.Sprintf(`{"type":%q,"name":"b","version":"1"}`, h.moduleType))
	h.upload(module, "my kühler+app~1.bin", "z")
	h.upload(module, "my kühler+app~1.bin.minisig", signer.Signature("z"))
	h.await(h.assign(module, ""), "finished")
	h.wantInstalled("base=1 a=1 b=1")
}

func TestHawkBitTakesOddAttributes(t *testing.T) {
	h := newHawkBit(t)
	note := fmt.Sprintf("sm-agent-state 1\n"+`{"times":[{"placed":%d}],"names":["kühler~<b>"]}`, time.Now().Add(-72*time.Hour).Unix())
	rig.WriteFile(t, h.agent.StateDir+"/notes/holds", note, 0o600)
	h.agent.Start()
	rig.Until(t, "the hold", func() bool {
		time.Sleep(200 * time.Millisecond)
		return strings.Contains(h.call("GET", "targets/"+h.target+"/attributes", ""), "k_hler_<b> since")
	})
}
