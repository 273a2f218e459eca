//go:build peers

package peers

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"sm-agent/test/rig"
)

const token = "test-token"

// cloud stands in for the bridge and the tenant, as far as the mapper needs them.
type cloud struct {
	*rig.Client
	t   *testing.T
	url string

	mu   sync.Mutex
	seen []string // each HTTP request, with its body
}

func newCloud(t *testing.T, e *rig.ThinEdge, broker *rig.Broker) *cloud {
	c := &cloud{Client: rig.NewClient(t, broker.Addr, "c8y/#"), t: t, url: "https://" + e.Tenant}
	pair := e.CA.Issue("localhost")
	cert, err := tls.LoadX509KeyPair(pair.CertFile, pair.KeyFile)
	rig.Check(t, err)
	listener, err := net.Listen("tcp", e.Tenant)
	rig.Check(t, err)
	server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: c}, TLS: &tls.Config{Certificates: []tls.Certificate{cert}}}
	server.StartTLS()
	t.Cleanup(server.Close)
	c.Retain("te/device/main/service/mosquitto-c8y-bridge/status/health", "1")
	return c
}

func (c *cloud) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Authorization") != "Bearer "+token {
		http.Error(w, "", http.StatusUnauthorized)
		return
	}
	body, _ := io.ReadAll(r.Body) // a short one fails the test that wants it
	c.mu.Lock()
	defer c.mu.Unlock()
	c.seen = append(c.seen, fmt.Sprintf("%s %s %s", r.Method, r.URL.Path, body))
	switch {
	case strings.HasPrefix(r.URL.Path, "/identity/"):
		fmt.Fprintf(w, `{"managedObject":{"id":"42"},"externalId":%q}`, deviceID)
	case r.URL.Path == "/inventory/binaries/9":
		fmt.Fprint(w, "the package")
	default:
		fmt.Fprintf(w, `{"id":"7","self":"%s/event/events/7"}`, c.url)
	}
}

// request waits for an HTTP request that holds all of the parts.
func (c *cloud) request(parts ...string) {
	c.t.Helper()
	rig.Until(c.t, fmt.Sprintf("a request with %q", parts), func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, request := range c.seen {
			if holds(request, parts...) {
				return true
			}
		}
		return false
	})
}

// record takes the next SmartREST message that holds all of the parts.
func (c *cloud) record(parts ...string) {
	c.t.Helper()
	m := c.Take(fmt.Sprintf("a record with %q", parts), func(m rig.Message) bool {
		return strings.HasPrefix(m.Topic, "c8y/s/us") && holds(m.Payload, parts...)
	})
	c.t.Logf("%s %s", m.Topic, m.Payload)
}

func (c *cloud) operation(id int, fragment string) {
	c.Publish("c8y/devicecontrol/notifications",
		fmt.Sprintf(`{"id":"%d","status":"PENDING","externalSource":{"externalId":%q,"type":"c8y_Serial"},%s}`, id, deviceID, fragment))
}

func (c *cloud) install(id int, name, url string) {
	c.operation(id, fmt.Sprintf(`"c8y_SoftwareUpdate":[{"name":%q,"version":"1","softwareType":"pkg","url":%q,"action":"install"}]`, name, url))
}

func holds(text string, parts ...string) bool {
	for _, part := range parts {
		if !strings.Contains(text, part) {
			return false
		}
	}
	return true
}

func TestRealMapper(t *testing.T) {
	d := rig.NewDevice(t)
	e := rig.NewThinEdge(t, d.Broker)
	c, te := newCloud(t, e, d.Broker), rig.NewTe(t, d.Broker.Addr)
	plugin := choosyPlugin(d)
	d.Agent.Set("dialects", "te")
	d.Agent.Start()
	te.WaitReady(d.Agent.Pid())

	// The mapper is late, so it finds only what is retained.
	e.Start("tedge-mapper", "c8y")
	c.Next("c8y/s/uat")
	c.Publish("c8y/s/dat", "71,"+token)
	c.record("114,", "c8y_Restart", "c8y_SoftwareUpdate")
	c.record("102,", "tedge-agent", "up")
	c.request("PUT /inventory/managedObjects/42", `"name":"base"`, `"softwareType":"pkg"`)

	c.install(1, "first", c.url+"/inventory/binaries/9")
	c.record("504,1")
	c.record("506,1")
	c.request("PUT", `"name":"first"`)
	if got := plugin.File("file"); got != "the package" {
		t.Errorf("the plugin got the file %q", got)
	}

	c.install(2, "bad", " ")
	c.record("504,2")
	c.record("505,2", "no such thing")
	c.request("POST /event/events/7/binaries", "no such thing")

	gate := plugin.Hold("install")
	c.install(3, "cut", " ")
	gate.WaitReached()
	d.Agent.Kill()
	gate.Open()
	d.Agent.Start()
	c.record("505,3", "interrupted")

	c.operation(4, `"c8y_Restart":{}`)
	c.record("504,4")
	rig.Until(t, "the reboot", func() bool { return d.Agent.CountCalls("reboot") == 1 })
	d.Agent.Kill()
	d.Agent.SetBootID("second-boot")
	d.Agent.Start()
	c.record("506,4")

	rig.WriteFile(t, d.Agent.Dir+"/request", rig.UpdateRequest(1, rig.Installs("pkg", "local=1")), 0o644)
	d.Agent.Run("apply", "request")
	c.request("PUT", `"name":"local"`)

	for i, operation := range []string{rig.TeUpdate, rig.TeUpdate, rig.TeUpdate, rig.TeRestart} {
		path := fmt.Sprint(operation, "/c8y-mapper-", i+1)
		rig.Until(t, "the mapper to clear "+path, func() bool { return strings.HasSuffix(te.History(path), "cleared") })
		t.Logf("%s: %s", path, te.History(path))
	}
	if installs, reboots := d.Agent.CountCalls("pkg install"), d.Agent.CountCalls("reboot"); installs != 4 || reboots != 1 {
		t.Errorf("%d installs and %d reboots, want 4 and 1", installs, reboots)
	}
}
