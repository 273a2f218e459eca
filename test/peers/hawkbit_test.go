//go:build peers

package peers

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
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
// HAWKBIT_LOGIN is the management API's, if not admin:admin.
type hawkBit struct {
	t           *testing.T
	url, target string
	agent       *rig.Agent
	plugin      *rig.Plugin
	moduleType  string
}

func newHawkBit(t *testing.T) *hawkBit {
	// The type has the target's name, so that each test makes its own.
	id := "t" + strings.ToLower(rand.Text()[:10])
	h := &hawkBit{t: t, url: strings.TrimRight(os.Getenv("HAWKBIT_URL"), "/"), target: id, moduleType: id, agent: rig.NewAgent(t)}
	if h.url == "" {
		t.Fatal("set HAWKBIT_URL to the address of a hawkBit server that may be written to")
	}
	h.plugin = h.agent.Plugin(id, "base=1")
	h.plugin.On("install", `[ "$name" != bad ] || { echo no such thing >&2; yes | head -c 5000 >&2; exit 2; }`)
	h.call("PUT", "system/configs/authentication.targettoken.enabled", `{"value":true}`)
	h.call("POST", "targets", fmt.Sprintf(`[{"controllerId":%q,"name":%[1]q,"securityToken":"token-%[1]s"}]`, id))
	typ := h.create("softwaremoduletypes", fmt.Sprintf(`{"key":%q,"name":%[1]q,"maxAssignments":9}`, id))
	h.create("distributionsettypes", fmt.Sprintf(`{"key":%q,"name":%[1]q,"optionalmodules":[{"id":%d}]}`, id, typ))
	h.agent.Set("fleet-url", h.url+"/DEFAULT")
	h.agent.Set("device-id", id)
	h.agent.Set("fleet-token", "token-"+id)
	h.agent.Set("fleet-poll", "500ms")
	return h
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
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	part, err := form.CreateFormFile("file", name+".bin")
	rig.Check(h.t, err)
	fmt.Fprint(part, file)
	rig.Check(h.t, form.Close())
	h.send("POST", fmt.Sprintf("softwaremodules/%d/artifacts", id), form.FormDataContentType(), &body)
	return id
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
	if history := h.await(h.assign(h.module("bad", "x"), ""), "error"); !strings.Contains(history, "Could not install bad") {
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

	h.target += "+new"
	h.agent.Set("device-id", h.target)
	h.agent.Set("fleet-gateway-token", "gateway-"+h.moduleType)
	h.agent.Start()
	h.agent.WaitLog("connection up") // which makes the target
	h.await(h.assign(h.module("a", "x"), ""), "finished")
	h.wantInstalled("base=1 a=1")
}
