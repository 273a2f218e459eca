package blackbox

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strconv"
	"strings"
	gosync "sync"
	"testing"
	"time"
	"unicode/utf16"

	"sm-agent/test/rig"
)

const ddiBase = "/acme/controller/v1/unit-1"

type (
	ddiLinks map[string]ddiLink
	ddiLink  struct {
		Href string `json:"href"`
	}
	ddiPair struct {
		Key   string `json:"key"`
		Value string `json:"value"`
	}
)

// ddiAction installs one module. Its type is "pkg" unless it says.
type ddiAction struct {
	id                   int
	typ, module          string
	file, sha256, origin string
	size                 int
	metadata             []ddiPair
	download, update     string
	window               string

	// unconfirmed puts it into hawkBit's confirmation flow.
	unconfirmed bool

	taken, cancelling bool
	// end is success, failure or cancelled.
	end, details string
	received     []string
}

// ddiServer keeps sm-fleet's side of the contract, and fails the test if the agent leaves its own.
type ddiServer struct {
	t     *testing.T
	agent *rig.Agent
	pkg   *rig.Plugin
	web   *httptest.Server

	mu gosync.Mutex // guards the rest, and the actions
	// plain makes it hawkBit: it leaves out what that does not have, and is as strict about states and text.
	plain bool
	// anyToken lets the agent change its token.
	anyToken bool
	// script sees each request first, under the lock, and reports whether it has answered.
	script                func(w http.ResponseWriter, r *http.Request) bool
	authorization         string
	actions               []*ddiAction
	requests, failures    []string
	attributes, inventory string
	holding               int
}

// newFleet makes the test parallel. The agent has base=1 of the type "pkg", and is not started.
func newFleet(t *testing.T) *ddiServer {
	t.Parallel()
	return newDDIServer(t)
}

func newDDIServer(t *testing.T) *ddiServer {
	s := &ddiServer{t: t, agent: rig.NewAgent(t)}
	s.pkg, s.web = s.agent.Plugin("pkg", "base=1"), s.listen()
	s.agent.Set("fleet-url", s.web.URL+"/acme")
	s.agent.Set("device-id", "unit-1")
	s.agent.Set("fleet-max-backoff", "100ms")
	return s
}

// listen starts one more replica.
func (s *ddiServer) listen() *httptest.Server {
	web := httptest.NewServer(s)
	s.t.Cleanup(func() { stopWeb(web) })
	return web
}

func stopWeb(web *httptest.Server) {
	web.Listener.Close()
	web.CloseClientConnections()
	web.Close()
}

func (s *ddiServer) do(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *ddiServer) until(what string, done func() bool) {
	s.t.Helper()
	rig.Until(s.t, what, func() (ok bool) {
		s.do(func() { ok = done() })
		return ok
	})
}

func (s *ddiServer) offer(a ddiAction) *ddiAction {
	s.do(func() { s.actions = append(s.actions, &a) })
	return &a
}

func (s *ddiServer) wantEnd(a *ddiAction, end string, details ...string) {
	s.t.Helper()
	s.until(fmt.Sprint("the end of action ", a.id), func() bool { return a.end != "" })
	s.do(func() {
		want(s.t, "the end, with "+a.details, a.end, end)
		wantText(s.t, "the details", a.details, details...)
	})
}

func (s *ddiServer) waitFeedback(a *ddiAction, execution string) {
	s.t.Helper()
	s.until(execution, func() bool { return slices.Contains(a.received, execution) })
}

// count returns how many requests end in suffix.
func (s *ddiServer) count(suffix string) (n int) {
	s.do(func() {
		for _, r := range s.requests {
			if strings.HasSuffix(r, suffix) {
				n++
			}
		}
	})
	return n
}

func (s *ddiServer) waitPolls(more int) {
	s.t.Helper()
	goal := s.count("unit-1") + more
	rig.Until(s.t, "polls", func() bool { return s.count("unit-1") >= goal })
}

// refuse answers requests that end in suffix with a status.
func (s *ddiServer) refuse(suffix string, status int) {
	s.do(func() {
		s.script = func(w http.ResponseWriter, r *http.Request) bool {
			matches := strings.HasSuffix(r.URL.Path, suffix)
			if matches {
				w.WriteHeader(status)
			}
			return matches
		}
	})
}

func (s *ddiServer) stopRefusing() { s.do(func() { s.script = nil }) }

func (s *ddiServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return // the agent was killed
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.requests = append(s.requests, r.Method+" "+r.URL.Path)
	r.Body = io.NopCloser(bytes.NewReader(body)) // for a script
	s.authorization = cmp.Or(s.authorization, r.Header.Get("Authorization"))
	if got := r.Header.Get("Authorization"); got == "" || got != s.authorization && !s.anyToken {
		s.t.Errorf("%s has the credentials %q, not %q", r.URL, got, s.authorization)
	}
	if len(body) > 0 && (r.Header.Get("Content-Type") != "application/json" || !json.Valid(body)) {
		s.t.Errorf("%s is not given JSON: %s", r.URL, body)
	}
	if r.URL.Path != ddiBase && r.Header.Get("X-Provisioning-Token") != "" {
		s.t.Errorf("%s is given the provisioning token", r.URL)
	}
	if s.script != nil && s.script(w, r) {
		return
	}
	parts := strings.Split(strings.TrimPrefix(r.URL.Path, ddiBase), "/")
	action := &ddiAction{end: "unknown"}
	if len(parts) > 2 {
		if i := slices.IndexFunc(s.actions, func(a *ddiAction) bool { return strconv.Itoa(a.id) == parts[2] }); i >= 0 {
			action = s.actions[i]
		}
		parts[2] = "N"
	}
	switch call := r.Method + " " + strings.Join(parts, "/"); {
	case call == "GET ":
		s.poll(w, r)
	case s.plain && len(body) > 0 && hawkBitStatus(body) != http.StatusOK:
		w.WriteHeader(hawkBitStatus(body))
	case call == "PUT /configData":
		s.attributes = string(body)
	case call == "PUT /inventory-link" && !s.plain:
		s.inventory = string(body)
	case call == "POST /crash" && !s.plain:
		s.failures = append(s.failures, string(body))
	case action.end == "unknown" && len(parts) > 2,
		s.plain && (action.cancelling || action.end != "") && strings.HasSuffix(call, "app.bin"),
		s.plain && (action.cancelling || action.end == "cancelled") && call == "GET /deploymentBase/N",
		s.plain && !action.cancelling && call == "GET /cancelAction/N",
		strings.Contains(call, "/deploymentBase/") && action.unconfirmed && !action.cancelling && action.end == "",
		strings.Contains(call, "/confirmationBase/") && (!action.unconfirmed || action.cancelling):
		w.WriteHeader(http.StatusNotFound)
	case s.plain && !action.cancelling && call == "POST /cancelAction/N/feedback":
		w.WriteHeader(http.StatusMethodNotAllowed)
	case call == "GET /files/N/app.bin", call == "HEAD /files/N/app.bin":
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(action.file))
	case action.end != "" && len(parts) > 2:
		w.WriteHeader(http.StatusGone)
	case call == "GET /deploymentBase/N", call == "GET /confirmationBase/N":
		s.deployment(w, r, action)
	case call == "POST /confirmationBase/N/feedback":
		s.confirmation(action, body)
	case call == "GET /cancelAction/N":
		fmt.Fprintf(w, `{"id":"%d","cancelAction":{"stopId":"%[1]d"}}`, action.id)
	case call == "POST /deploymentBase/N/feedback", call == "POST /cancelAction/N/feedback":
		s.feedback(action, parts[1] == "cancelAction", body)
	default:
		s.t.Errorf("there is no call %s %s", r.Method, r.URL)
	}
}

func (s *ddiServer) links() ddiLinks {
	links := ddiLinks{}
	// As behind a proxy, the server is wrong about its own address.
	link := func(name, path string) { links[name] = ddiLink{"http://127.0.0.1:1" + ddiBase + path} }
	if s.attributes == "" {
		link("configData", "/configData")
	}
	if !s.plain {
		link("inventory", "/inventory-link")
		link("runFailure", "/crash")
	}
	for rank := range 3 {
		for _, a := range s.actions {
			switch {
			case a.end != "":
			case a.cancelling:
				link("cancelAction", fmt.Sprint("/cancelAction/", a.id))
				return links
			case rank == 1 && a.unconfirmed:
				link("confirmationBase", fmt.Sprint("/confirmationBase/", a.id, "?c=-1"))
				return links
			case rank == 1 && (!a.taken || s.plain), rank == 2:
				link("deploymentBase", fmt.Sprint("/deploymentBase/", a.id, "?c=-1"))
				return links
			}
		}
	}
	return links
}

func (s *ddiServer) poll(w http.ResponseWriter, r *http.Request) {
	answer := func() (body, etag string) {
		links, _ := json.Marshal(s.links())
		return `{"config":{"polling":{"sleep":"01:00:00"}},"_links":` + string(links) + `}`, fmt.Sprintf(`"%x"`, sha256.Sum256(links))
	}
	body, etag := answer()
	seconds, _ := strconv.Atoi(strings.TrimPrefix(r.Header.Get("Prefer"), "wait="))
	if seconds > 60 || s.plain && seconds > 0 {
		s.t.Errorf("a hold of %d s was not offered", seconds)
	}
	s.holding++
	for end := time.Now().Add(time.Duration(seconds) * time.Second); etag == r.Header.Get("If-None-Match"); body, etag = answer() {
		if time.Now().After(end) || r.Context().Err() != nil {
			w.WriteHeader(http.StatusNotModified)
			break
		}
		s.mu.Unlock()
		time.Sleep(10 * time.Millisecond)
		s.mu.Lock()
	}
	s.holding--
	if w.Header().Set("ETag", etag); !s.plain {
		w.Header().Set("X-Long-Poll", "60")
	}
	fmt.Fprint(w, body)
}

func (s *ddiServer) deployment(w http.ResponseWriter, r *http.Request, a *ddiAction) {
	if a.taken = true; s.attributes == "" {
		s.t.Errorf("action %d is fetched before the attributes have come", a.id)
	}
	artifact := ""
	if a.file != "" {
		origin := "http://" + r.Host
		if r.TLS != nil {
			origin = "https://" + r.Host
		}
		artifact = fmt.Sprintf(`{"filename":"app.bin","size":%d,"hashes":{"sha256":%q},"_links":{"download":{"href":"%s/files/%d/app.bin"}}}`,
			cmp.Or(a.size, len(a.file)), cmp.Or(a.sha256, fmt.Sprintf("%x", sha256.Sum256([]byte(a.file)))), cmp.Or(a.origin, origin)+ddiBase, a.id)
	}
	name, version, _ := strings.Cut(a.module, "=")
	metadata, _ := json.Marshal(a.metadata)
	member := map[bool]string{false: "deployment", true: "confirmation"}[a.unconfirmed]
	fmt.Fprintf(w, `{"id":"%d",%q:{"download":%q,"update":%q,`, a.id, member, cmp.Or(a.download, "forced"), cmp.Or(a.update, "forced"))
	if a.window != "" {
		fmt.Fprintf(w, `"maintenanceWindow":%q,`, a.window)
	}
	fmt.Fprintf(w, `"chunks":[{"part":%q,"name":%q,"version":%q,"metadata":%s,"artifacts":[%s]}]}}`,
		cmp.Or(a.typ, "pkg"), name, version, metadata, artifact)
}

var (
	markup           = regexp.MustCompile(`<[A-Za-z/!?]`)
	hawkBitAttribute = regexp.MustCompile(`^[\s!-_a-}]{0,128}$`)
)

// hawkBitStatus checks the text of a body as hawkBit does.
func hawkBitStatus(body []byte) int {
	var b struct {
		Status struct{ Details []string }
		Data   map[string]string
	}
	if json.Unmarshal(body, &b) != nil || slices.ContainsFunc(b.Status.Details, markup.MatchString) {
		return http.StatusBadRequest
	}
	for key, value := range b.Data {
		if !hawkBitAttribute.MatchString(key) || !hawkBitAttribute.MatchString(value) {
			return http.StatusBadRequest
		}
	}
	messages := 0
	for _, detail := range b.Status.Details {
		messages += max(1, (len(utf16.Encode([]rune(detail)))+511)/512)
	}
	if messages > 50 {
		return http.StatusTooManyRequests
	}
	return http.StatusOK
}

func (s *ddiServer) confirmation(a *ddiAction, body []byte) {
	var f struct {
		Confirmation string
		Details      []string
	}
	if json.Unmarshal(body, &f) != nil || f.Confirmation != "confirmed" && f.Confirmation != "denied" {
		s.t.Errorf("wrong confirmation of action %d: %s", a.id, body)
	}
	a.received, a.details, a.unconfirmed = append(a.received, f.Confirmation), strings.Join(f.Details, "\n"), f.Confirmation != "confirmed"
}

func (s *ddiServer) feedback(a *ddiAction, cancellation bool, body []byte) {
	var f struct {
		Status struct {
			Execution string
			Result    struct{ Finished string }
			Details   []string
		}
	}
	err := json.Unmarshal(body, &f)
	execution, finished := f.Status.Execution, f.Status.Result.Finished
	a.received, a.details = append(a.received, execution), strings.Join(f.Status.Details, "\n")
	switch {
	case err == nil && cancellation && execution == "closed" && finished == "success":
		a.end = "cancelled"
	case err == nil && cancellation && execution == "rejected":
		a.cancelling = false
	case err == nil && !cancellation && execution == "closed" && (finished == "success" || finished == "failure"):
		a.end = finished
	case cancellation || finished != "none" || !slices.Contains([]string{"scheduled", "download", "downloaded", "proceeding"}, execution):
		s.t.Errorf("wrong feedback on action %d: %s", a.id, body)
	}
}
