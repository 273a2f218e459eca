package blackbox

import (
	"context"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"strings"
	"sync/atomic"
	"testing"

	"sm-agent/test/rig"
)

// These tests hold what becomes of an operation that outlasts a run of the agent.

// waitOnEach places a hold, and returns once a request of each front waits for it.
func (m *multiFront) waitOnEach(prefix string) (requests []*frontRequest) {
	m.hold()
	for _, front := range m.fronts {
		requests = append(requests, m.install(front, prefix+"-"+front))
		m.until("the record of a waiting update", func() bool { return m.countRecords(`"phase":"waiting"`) == len(requests) })
	}
	return requests
}

func (m *multiFront) countRecords(part string) (n int) {
	for _, path := range m.agent.Records() {
		if strings.Contains(rig.ReadFile(m.t, path), part) {
			n++
		}
	}
	return n
}

func TestRecordOfAnUnknownKindFails(t *testing.T) {
	m := newMultiFront(t, allFronts...)
	m.start()
	requests := m.waitOnEach("a")
	m.agent.Stop()
	rewrite := strings.NewReplacer(`"kind":"update"`, `"kind":"calibrate"`, `"phase":"waiting"`, `"phase":"queued"`)
	for _, path := range m.agent.Records() {
		rig.WriteFile(t, path, rewrite.Replace(rig.ReadFile(t, path)), 0o600)
	}
	m.start()
	m.unhold()
	m.wantOutcome("calibrate", requests...)
	wantCalls(t, m.agent)
	m.wantWorking()
}

func TestRestartOfTheAgentDuringADownload(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*rig.Process){"killed": (*rig.Process).Kill, "stopped": (*rig.Process).Stop} {
		for front, reason := range map[string]string{"fleet": "", "tedge": "interrupted"} {
			t.Run(front+" "+name, func(t *testing.T) {
				m, file := newMultiFront(t, front), newHalting(t)
				m.agent.Set("fleet-direct-links", "true") // the file is on a server of its own
				m.start()
				r := &frontRequest{front: front, name: "a", id: 1}
				if front == "fleet" {
					m.overFleet(r, ddiAction{id: 1, module: "a=1", file: file.content, origin: file.url})
				} else {
					m.overTedge(r, rig.Update, rig.UpdateRequest(1, fromURL("pkg", "a=1", file.url)))
				}
				file.waitHalf(t, m.agent)
				end(m.agent.Process)
				m.start()
				if m.wantOutcome(reason, r); reason == "" {
					want(t, "the file is whole", m.plugin.File("file") == file.content, true)
				} else {
					wantCalls(t, m.agent)
				}
			})
		}
	}
}

func TestCommandLineInstallKeepsTheProgressOfAStoredUpdate(t *testing.T) {
	d, plugin := prepared(t)
	d.Agent.Set("on-interrupt", "resume")
	plugin.On("install", dieAt(`[ "$name" = b ] && mkdir "$home/once" 2>/dev/null`))
	d.Start()
	d.Send(rig.Update, install(1, "a=1", "b=1", "c=1"))
	d.Agent.Wait()
	wantExit(t, d.Agent.Run("install", "x=1", "y=1"), 0)
	d.Start()
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a=1, x=1, y=1, b=1, c=1")
	want(t, "installs of a", d.Agent.CountCalls("pkg install a"), 1)
}

// relaySocket returns a second socket that leads to the agent's, and a count of the agent's answers on it.
func relaySocket(t *testing.T, agent *rig.Agent) (path string, answers *atomic.Int32) {
	path, answers = agent.Dir+"/relay.sock", new(atomic.Int32)
	listener, err := net.Listen("unix", path)
	rig.Check(t, err)
	socket := agent.Socket()
	server := &http.Server{ErrorLog: log.New(io.Discard, "", 0), Handler: &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", "localhost" },
		Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(context.Context, string, string) (net.Conn, error) {
			return net.Dial("unix", socket)
		}},
		ModifyResponse: func(*http.Response) error {
			answers.Add(1)
			return nil
		},
		ErrorLog: log.New(io.Discard, "", 0),
	}}
	go func() { _ = server.Serve(listener) }() // it ends by Close
	t.Cleanup(func() { _ = server.Close() })
	return path, answers
}

func TestStatusFollowsAnOperationDuringATrial(t *testing.T) {
	u := newUpdatable(t)
	u.Agent.Set("trial-settle", "1h")
	group := u.later("2.0.0")
	u.Start()
	u.Agent.WaitSocket()
	wantAnswer(t, u.Agent, "POST update?wait", install(1, "a=1"), 200, `"operation":1,`)
	wantAnswer(t, u.Agent, "POST update", rig.UpdateRequest(2, group), 202, `"operation":2,`)
	u.trialPid("2.0.0")
	wantExit(t, u.Agent.Run("status", "1", "--follow", "--json"), 0, "successful")

	relay, answers := relaySocket(t, u.Agent)
	follower := rig.Spawn(t, u.Agent.Command("status", "2", "--follow", "--json", "--socket", relay), u.Agent.Dir+"/follower.log")
	rig.Until(t, "the command to follow", func() bool { return answers.Load() > 0 })
	u.passTrial()
	want(t, "exit status of the command", follower.Wait(), 0)
	wantText(t, "its output", follower.Log(), `"id":2`, "successful")
}
