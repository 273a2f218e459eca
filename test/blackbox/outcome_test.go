package blackbox

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

// frontRun is a front and its agent, for the scenarios that span a restart of the agent.
type frontRun struct {
	agent *rig.Agent
	start func()
	// update asks for one module, and restart, which may be nil, for a reboot. Each returns a wait for the outcome.
	update  func(id int, g rig.Group) func() outcome
	restart func(id int) func() outcome
	// finals counts the final statuses so far. It is nil if the requester only keeps the first.
	finals func() int

	t        *testing.T
	plugin   *rig.Plugin
	releases string // a folder, served at url
	url      string
	asked    int
}

func finalsIn(history string) int {
	history = strings.ToLower(history)
	return strings.Count(history, "successful") + strings.Count(history, "failed")
}

func setUpTedge(o *frontRun) {
	d := rig.NewDevice(o.t)
	ask := func(command string, id int, request string) func() outcome {
		d.Send(command, request)
		// A request that a kill leaves unacknowledged comes again, and may rightly be answered again.
		rig.Until(o.t, "the acknowledgement", func() bool { return strings.Count(d.Broker.Log(), "Received PUBACK from sm-agent ") >= id })
		return func() outcome {
			r := d.Final(command, id)
			return outcomeOf(r.Status, r.Reason)
		}
	}
	o.agent, o.start = d.Agent, d.Start
	o.update = func(id int, g rig.Group) func() outcome { return ask(rig.Update, id, rig.UpdateRequest(id, g)) }
	o.restart = func(id int) func() outcome { return ask(rig.Restart, id, fmt.Sprintf(`{"id":%d}`, id)) }
	o.finals = func() (n int) {
		for id := range o.asked + 1 {
			n += finalsIn(d.Statuses(rig.Update, id) + d.Statuses(rig.Restart, id))
		}
		return n
	}
}

func setUpTe(o *frontRun) {
	d := rig.NewDevice(o.t)
	d.Agent.Set("dialects", "te")
	te := rig.NewTe(o.t, d.Broker.Addr)
	var paths []string
	ask := func(operation string, id int, request string) func() outcome {
		path := fmt.Sprint(operation, "/", id)
		paths = append(paths, path)
		te.Request(path, request)
		return func() outcome {
			r := te.Outcome(path)
			return outcomeOf(r.Status, r.Reason)
		}
	}
	o.agent, o.start = d.Agent, overTe(o.t, d.Agent, d.Broker).start
	o.update = func(id int, g rig.Group) func() outcome { return ask(rig.TeUpdate, id, rig.TeUpdateRequest(g)) }
	o.restart = func(id int) func() outcome { return ask(rig.TeRestart, id, rig.TeInit) }
	o.finals = func() (n int) {
		for _, path := range paths {
			n += finalsIn(te.History(path))
		}
		return n
	}
}

func setUpDraft(o *frontRun) {
	d := rig.NewDevice(o.t)
	d.Agent.Set("dialects", "draft")
	draft := rig.NewDraft(o.t, d.Broker.Addr)
	o.agent, o.start = d.Agent, overDraft(o.t, d.Agent, d.Broker).start
	o.update = func(_ int, g rig.Group) func() outcome {
		draft.Request(rig.DraftRequest(g))
		return func() outcome { return draftOutcome(o.t, draft) }
	}
	o.finals = func() int { return finalsIn(draft.History()) }
}

func setUpC8y(transport tenant.Transport) func(*frontRun) {
	return func(o *frontRun) {
		d := tenant.NewDevice(o.t, transport)
		d.Tolerate(tenant.Stray) // a stop can meet the 501 on its way
		wait := func(op *tenant.Operation) func() outcome {
			return func() outcome {
				state := op.Wait()
				return outcomeOf(string(state.Status), state.Reason)
			}
		}
		o.agent, o.start = d.Agent, d.Start
		o.update = func(_ int, g rig.Group) func() outcome {
			m := g.Modules[0]
			return wait(d.Update(m.Name, m.Version+"::"+g.Type, m.URL, "install"))
		}
		o.restart = func(int) func() outcome { return wait(d.Restart()) }
	}
}

func setUpFleet(o *frontRun) {
	s := newDDIServer(o.t)
	o.agent, o.start = s.agent, s.agent.Serve
	o.update = func(id int, g rig.Group) func() outcome {
		m := g.Modules[0]
		action := ddiAction{id: id, typ: g.Type, module: m.Name + "=" + m.Version}
		if file := o.releases + "/" + path.Base(m.URL); m.URL != "" {
			action.file, action.metadata = rig.ReadFile(o.t, file), []ddiPair{{"signature", rig.ReadFile(o.t, file+".minisig")}}
		}
		a := s.offer(action)
		return func() (got outcome) {
			s.until("the action's end", func() bool {
				got = outcome{a.end == "success", a.details}
				return a.end != ""
			})
			return got
		}
	}
}

func setUpSocket(o *frontRun) {
	o.agent = rig.NewAgent(o.t)
	ask := func(call, request string) func() outcome {
		number := rig.Decode[rig.Operation](o.t, wantAnswer(o.t, o.agent, call, request, http.StatusAccepted)).Number()
		return func() outcome {
			var status int
			var answer string
			rig.Until(o.t, "the result", func() bool {
				status, answer = o.agent.Curl("GET", "operations/"+number+"?wait", "")
				return status != http.StatusServiceUnavailable && json.Valid([]byte(answer))
			})
			r := rig.Decode[struct{ Result rig.Response }](o.t, answer).Result
			return outcomeOf(r.Status, r.Reason)
		}
	}
	o.start = o.agent.Serve
	o.update = func(id int, g rig.Group) func() outcome { return ask("POST update", rig.UpdateRequest(id, g)) }
	o.restart = func(int) func() outcome { return ask("POST restart", "{}") }
}

// ask returns a wait that checks the outcome: a failure with the reason, or with none a success.
func (o *frontRun) ask(g rig.Group, reason string) func() {
	o.asked++
	return o.expect(o.update(o.asked, g), reason)
}

func (o *frontRun) expect(wait func() outcome, reason string) func() {
	return func() {
		o.t.Helper()
		if got := wait(); got.successful != (reason == "") || !strings.Contains(got.reason, reason) {
			o.t.Fatalf("got %+v, want the reason %q", got, reason)
		}
	}
}

// restartAgent calls cause, which restarts the agent, and waits until the agent is ready.
func (o *frontRun) restartAgent(cause func()) {
	starts := func() int { return strings.Count(o.agent.Log(), " is ready") }
	before := starts()
	cause()
	rig.Until(o.t, "the agent to restart", func() bool { return starts() > before })
}

func (o *frontRun) powerCut() {
	o.agent.Kill()
	o.restartAgent(o.agent.Start)
}

// held asks for an install that a hold keeps back, and returns once its record says so.
func (o *frontRun) held(module, reason string) (wait func(), number string) {
	wantAnswer(o.t, o.agent, "PUT holds/pump", "", 200)
	wait = o.ask(rig.Installs("pkg", module), reason)
	rig.Until(o.t, "the update to wait", func() bool {
		return slices.ContainsFunc(o.agent.Records(), func(file string) bool {
			return strings.Contains(rig.ReadFile(o.t, file), `"phase":"waiting"`)
		})
	})
	return wait, o.agent.WaitState("waiting").Number()
}

func (o *frontRun) unhold() { wantAnswer(o.t, o.agent, "DELETE holds/pump", "", 200) }

// tried asks for a self-update, and returns once the binary on trial, which has no end of its own, has connected.
func (o *frontRun) tried(reason string) (wait func(), pid int) {
	o.restartAgent(func() { wait = o.ask(fromURL("sm-agent", "sm-agent=2.0.0", o.url+"/2.0.0"), reason) })
	linked := strings.Contains(o.agent.Log(), "connection up") // the socket has no link
	rig.Until(o.t, "the link of the binary on trial", func() bool {
		status := wantAnswer(o.t, o.agent, "GET status", "", 200)
		pid = rig.Decode[struct{ Pid int }](o.t, status).Pid
		return pid > 0 && (!linked || strings.Contains(status, `"connected":true`))
	})
	return wait, pid
}

// ordeals follow each other on one device. A request behind a self-update has
// the other outcome, so that a status on the wrong operation shows.
var ordeals = []struct {
	name string
	run  func(o *frontRun)
}{
	{"a self-update that rolls back", func(o *frontRun) {
		wait, pid := o.tried("rolled back")
		next := o.ask(rig.Installs("pkg", "behind=1"), "")
		rig.Check(o.t, syscall.Kill(pid, syscall.SIGKILL))
		wait()
		next()
	}},
	{"a hold across a change of settings", func(o *frontRun) {
		wait, _ := o.held("held=1", "")
		o.restartAgent(func() { wantAnswer(o.t, o.agent, "PATCH settings", `{"stop-timeout":"40s"}`, 202) })
		o.unhold()
		wait()
	}},
	{"a cancellation after a power cut", func(o *frontRun) {
		wait, number := o.held("cancelled=1", "Cancelled")
		o.powerCut()
		wantExit(o.t, o.agent.Run("cancel", number), 0)
		wait()
		o.unhold()
	}},
	{"expiry", func(o *frontRun) {
		wait, _ := o.held("expired=1", "Expired")
		wantAnswer(o.t, o.agent, "PATCH settings", `{"wait-limit":"1s"}`, 200)
		wait()
		wantAnswer(o.t, o.agent, "PATCH settings", `{"wait-limit":"1h"}`, 200)
		o.unhold()
	}},
	{"an update that resumes", func(o *frontRun) {
		gate := o.plugin.Hold("finalize")
		wait := o.ask(rig.Installs("pkg", "resumed=1"), "")
		gate.WaitReached()
		o.powerCut()
		gate.Open()
		wait()
	}},
	{"a restart of the device", func(o *frontRun) {
		if o.restart == nil {
			return
		}
		o.asked++
		wait := o.expect(o.restart(o.asked), "")
		rig.Until(o.t, "the restart command", func() bool { return o.agent.CountCalls("reboot") > 0 })
		o.agent.SetBootID("second-boot")
		o.powerCut()
		wait()
	}},
	{"a self-update that is kept", func(o *frontRun) {
		wait, _ := o.tried("")
		next := o.ask(rig.Installs("pkg", "bad=1"), "Could not install bad")
		o.agent.Stop()
		o.agent.Set("trial-settle", "0s")
		o.agent.Start()
		wait()
		next()
	}},
}

func TestEveryFrontHasOneOutcomeAcrossRestarts(t *testing.T) {
	t.Parallel()
	for name, setUp := range map[string]func(*frontRun){
		"tedge": setUpTedge, "te": setUpTe, "draft": setUpDraft, "fleet": setUpFleet, "socket": setUpSocket,
		"c8y direct": setUpC8y(tenant.Direct), "c8y bridge": setUpC8y(tenant.Bridge), "c8y mapper": setUpC8y(tenant.Mapper),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o, signer := &frontRun{t: t, releases: rig.Dir(t)}, rig.NewSigner(t)
			rig.Check(t, os.Symlink(rig.Later(t, "2.0.0"), o.releases+"/2.0.0"))
			signer.Sign(o.releases + "/2.0.0")
			server := httptest.NewServer(http.FileServer(http.Dir(o.releases)))
			t.Cleanup(server.Close)
			o.url = server.URL
			upgrade := rig.Later(t, "2.1.0")
			setUp(o)
			o.agent.Set("trust-keys", signer.PublicKeyFile)
			o.agent.Set("trial-settle", "1h")
			o.agent.Set("on-interrupt", "resume")
			o.agent.Set("on-busy", "queue")
			o.plugin = o.agent.Plugin("pkg")
			o.plugin.On("install", fmt.Sprintf(`case $name in bad) exit 2;; agent) install %q %q;; esac`, upgrade, o.agent.Install(rig.Binary(t))))
			o.start()
			o.agent.WaitSocket()

			for _, c := range ordeals {
				t.Log(c.name)
				c.run(o)
				o.agent.WaitForgotten() // a stop before the acknowledgement may repeat a status
			}
			if o.finals != nil {
				want(t, "final statuses", o.finals(), o.asked)
			}
			t.Log("an upgrade of the agent's package") // it is last, since the agent does not wait long for that acknowledgement
			o.ask(rig.Installs("pkg", "agent=1"), "")()
			o.agent.WaitLog("sm-agent 2.1.0 is ready")

			want(t, "installed", o.plugin.Installed(), []string{"behind=1", "held=1", "resumed=1", "agent=1"})
			want(t, "installs", o.agent.CountCalls("pkg install"), 5)
			want(t, "self-updates", strings.Count(o.agent.Log(), "self-update staged"), 2)
			want(t, "at most one reboot", o.agent.CountCalls("reboot") <= 1, true)
		})
	}
}

func TestFailedDownloadIsNotCalledInterruptedByARestart(t *testing.T) {
	d, plugin := started(t)
	refused, refuse := context.WithCancel(t.Context())
	var asked atomic.Bool
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked.Store(true)
		<-refused.Done()
		http.NotFound(w, r)
	}))
	defer server.Close()
	defer refuse()
	d.Send(rig.Update, scheduled(1, `"schedule":{"type":"trigger"}`, rig.Installs("pkg", "a=1")))
	number := d.Agent.WaitState("waiting").Number()
	d.Send(rig.Update, rig.UpdateRequest(2, fromURL("pkg", "b=1", server.URL+"/b")))
	rig.Until(t, "the download", asked.Load)
	gate := plugin.Hold("install")
	wantExit(t, d.Agent.Run("release", number), 0)
	gate.WaitReached()
	refuse()
	d.Agent.WaitState("queued") // for its turn to list the software
	wantAnswer(t, d.Agent, "PATCH settings", `{"stop-timeout":"40s"}`, 202)
	gate.Open()
	wantSuccess(t, d.Final(rig.Update, 1), "pkg: base=1, a=1")
	wantFailure(t, d.Final(rig.Update, 2), "Could not download b", "404")
	want(t, "installs", d.Agent.CountCalls("pkg install"), 1)
}

func TestDraftUpdateInterruptedBehindAnotherIsAnnounced(t *testing.T) {
	d := draftStarted(t)
	d.Request(draftInstall)
	d.List() // it is not accepted, so the next update's statuses are held back
	gate := d.plugin.Hold("install")
	d.Request(rig.DraftRequest(rig.Installs("pkg", "b=1")))
	gate.WaitReached()
	d.agent.Kill()
	gate.Open()
	d.agent.Start()
	d.Accept()
	want(t, "the first", d.Outcome().Status, "SUCCESSFUL")
	wantText(t, "the second", d.Outcome().Reason, "interrupted")
	wantText(t, "messages", strings.ReplaceAll(d.History(), "list ", ""), "SUCCESSFUL EXECUTING FAILED")
}
