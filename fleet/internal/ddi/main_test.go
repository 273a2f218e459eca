package ddi_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/ddi"
	ft "sm-agent/fleet/internal/fleettest"
)

func TestMain(m *testing.M) { ft.Main(m) }

// site is a world, and a replica that serves its devices.
type site struct {
	*ft.World
	handler *ddi.Handler
	url     string
	// client is not the default one, whose connections any parallel test's server closes as it ends.
	client *http.Client
}

func serve(w *ft.World, fleet *core.Fleet, adjust ...func(*ddi.Config)) *site {
	config := ddi.Config{PollInterval: w.Config.PollInterval, Limits: ddi.DefaultLimits}
	for _, change := range adjust {
		change(&config)
	}
	handler := ddi.New(fleet, config)
	server := httptest.NewServer(handler)
	w.T.Cleanup(server.Close)
	return &site{w, handler, server.URL, server.Client()}
}

func onBoth(t *testing.T, test func(*testing.T, *site), adjust ...func(*ddi.Config)) {
	ft.OnBoth(t, func(t *testing.T, database string) {
		w := ft.NewWorld(t, database)
		test(t, serve(w, w.Fleet, adjust...))
	})
}

// metric returns a counter or gauge that has no labels.
func (s *site) metric(name string) float64 {
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(s.handler)
	for _, family := range ft.Must(registry.Gather()) {
		if m := family.Metric[0]; family.GetName() == "sm_fleet_ddi_"+name {
			return m.GetCounter().GetValue() + m.GetGauge().GetValue()
		}
	}
	panic("there is no metric " + name)
}

func (s *site) awaitMetric(name string, want float64) {
	s.T.Helper()
	for end := time.Now().Add(time.Minute); s.metric(name) != want; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(end) {
			s.T.Fatalf("%s is %v, want %v", name, s.metric(name), want)
		}
	}
}

const content = "0123456789"

// launch releases version 1 of App, which has one artifact, and returns the campaign.
func (s *site) launch(kind core.Kind) core.Campaign {
	version := ft.Must(s.AddVersion(s.Ctx, s.Provider, s.App.ID, "1"))
	file := core.Artifact{VersionID: version.ID, Filename: "my app#1.swu", Signature: "untrusted comment: a\nb\n"}
	ft.Must(s.AddArtifact(s.Ctx, s.Provider, file, strings.NewReader(content)))
	k := ft.Must(s.AddCampaign(s.Ctx, s.Provider, core.NewCampaign{ServiceID: s.App.ID, Kind: kind}))
	s.Tick()
	return k
}

func (s *site) wantAction(d *device, state core.ActionState, detail string) {
	s.T.Helper()
	a := ft.Must(s.Actions(s.Ctx, s.Admin, core.ActionQuery{UnitID: d.id})).Items[0]
	ft.Want(s.T, "the last action", []string{string(a.State), a.Detail}, []string{string(state), detail})
}

type device struct {
	*site
	id          int64
	base, token string
}

func (s *site) stranger(name string) *device {
	return &device{site: s, base: s.url + "/acme/controller/v1/" + name, token: ft.TokenOf(name)}
}

// agent returns a device that has enrolled and sent sm-agent's attributes.
func (s *site) agent(prefix string) *device {
	d := s.stranger(prefix + "-0")
	d.id = s.Enrol(prefix, 1)[0].ID
	return d
}

// other returns a device that has enrolled and sent nothing.
func (s *site) other(name string) *device {
	d := s.stranger(name)
	d.id = ft.Must(s.Admit(s.Ctx, core.Knock{Tenant: "acme", Name: name, Token: d.token, Provisioning: s.Provisioning})).ID
	return d
}

type reply struct {
	status int
	header http.Header
	body   string
}

// send takes a URL or a path below the base, and headers as "Name: value".
func (d *device) send(method, target string, body io.Reader, headers ...string) reply {
	if !strings.HasPrefix(target, "http") {
		target = d.base + target
	}
	request := ft.Must(http.NewRequest(method, target, body))
	request.Header.Set("Authorization", "TargetToken "+d.token)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	response, err := d.client.Do(request)
	if err != nil {
		return reply{body: err.Error()}
	}
	defer response.Body.Close()
	return reply{response.StatusCode, response.Header, string(ft.Must(io.ReadAll(response.Body)))}
}

// want makes a request, and checks its status.
func (d *device) want(status int, method, target, body string, headers ...string) reply {
	d.T.Helper()
	r := d.send(method, target, strings.NewReader(body), headers...)
	if r.status != status {
		d.T.Fatalf("%s %s: got %d, want %d: %s", method, target, r.status, status, r.body)
	}
	return r
}

type links struct{ ConfigData, DeploymentBase, CancelAction ddi.Link }

func (r reply) links() links {
	var answer struct {
		Links links `json:"_links"`
	}
	if err := json.Unmarshal([]byte(r.body), &answer); err != nil {
		panic(fmt.Sprint(r, err))
	}
	return answer.Links
}

func (d *device) poll(headers ...string) links {
	d.T.Helper()
	return d.want(200, "GET", "", "", headers...).links()
}

// fetch follows the link to a deployment.
func (d *device) fetch() (href string, chunk ddi.Chunk) {
	d.T.Helper()
	var deployment ddi.Deployment
	href = d.poll().DeploymentBase.Href
	ft.Check(d.T, json.Unmarshal([]byte(d.want(200, "GET", cmp.Or(href, "/no-link"), "").body), &deployment))
	return href, deployment.Deployment.Chunks[0]
}

// longPoll returns at once. Its answer comes later.
func (d *device) longPoll(seconds int) <-chan reply {
	etag, answer := d.want(200, "GET", "", "").header.Get("ETag"), make(chan reply, 1)
	go func() { answer <- d.send("GET", "", nil, "If-None-Match: "+etag, fmt.Sprint("Prefer: wait=", seconds)) }()
	return answer
}

func feedback(execution, finished string) string {
	return fmt.Sprintf(`{"id":1,"time":"x","status":{"execution":%q,`+
		`"result":{"finished":%q,"progress":{"cnt":9,"of":0}},"details":["a","b"]}}`, execution, finished)
}
