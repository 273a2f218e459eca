package blackbox

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"sm-agent/test/rig"
)

func TestFleetEnrolment(t *testing.T) {
	s := newFleet(t)
	s.agent.Set("fleet-provisioning-token", "let-me-in")
	status := http.StatusUnauthorized
	s.do(func() {
		s.script = func(w http.ResponseWriter, r *http.Request) bool {
			token, _ := strings.CutPrefix(s.authorization, "TargetToken ")
			if len(token) < 26 || !strings.Contains(rig.ReadFile(t, s.agent.StateDir+"/notes/fleet-token"), `"`+token+`"`) {
				t.Errorf("the token %q is short, or is not stored", s.authorization)
			}
			want(t, "the provisioning token", r.Header.Get("X-Provisioning-Token"), "let-me-in")
			w.WriteHeader(status)
			return true
		}
	})
	s.agent.Serve()
	s.waitPolls(3)
	s.do(func() { status = http.StatusForbidden })
	s.waitPolls(3)
	want(t, "words of enrolment", strings.Count(s.agent.Log(), "is not enrolled"), 1)
	want(t, "words of approval", strings.Count(s.agent.Log(), "waiting for approval"), 1)
	s.agent.Kill()
	s.stopRefusing()
	s.agent.Serve() // the server insists on the first token
	s.waitIdle()
	said := s.agent.Log() + s.agent.Run("settings").Stdout + s.agent.Run("events").Stdout
	wantNoText(t, "what the agent says", said, "let-me-in")
	s.do(func() {
		wantNoText(t, "what the agent says", said, strings.TrimPrefix(s.authorization, "TargetToken "))
	})
}

func TestFleetTokenStaysWithTheFleet(t *testing.T) {
	s := newFleet(t)
	s.agent.Set("fleet-gateway-token", "secret")
	s.agent.Set("fleet-provisioning-token", "let-me-in")
	other := rig.NewWeb(t, func(w http.ResponseWriter, r *http.Request) {
		want(t, "logins at another host", r.Header.Get("Authorization")+r.Header.Get("X-Provisioning-Token"), "")
		fmt.Fprint(w, "x")
	})
	redirect := func(suffix, to string) {
		s.do(func() {
			s.authorization = "GatewayToken secret"
			s.script = func(w http.ResponseWriter, r *http.Request) bool {
				if strings.HasSuffix(r.URL.Path, suffix) {
					http.Redirect(w, r, to+"/app.bin", http.StatusFound)
				}
				return strings.HasSuffix(r.URL.Path, suffix)
			}
		})
	}
	redirect("unit-1", other.URL)
	s.agent.Start()
	s.agent.WaitLog("not in fleet-url")
	redirect("unit-1", "http://user@"+other.Host)
	s.waitPolls(2)
	redirect("app.bin", other.URL)
	s.wantEnd(s.offer(ddiAction{id: 1, module: "a=1", file: "x"}), "success")
	before := len(other.Visits())
	s.wantEnd(s.offer(ddiAction{id: 2, module: "b=1", file: "x", origin: other.URL + "/?to="}), "success")
	want(t, "requests for a file elsewhere", len(other.Visits())-before, 1)
}

func TestFleetSettings(t *testing.T) {
	t.Parallel()
	agent := rig.NewAgent(t)
	for _, url := range []string{"127.0.0.1/t", "http://127.0.0.1:1", "http://me:hush@127.0.0.1:1/t", "http://127.0.0.1:1/t/controller/v1"} {
		outcome := agent.Run("run", "--fleet-url", url)
		wantExit(t, outcome, 2, "https://HOST/TENANT")
		wantNoText(t, "the error", outcome.Stderr, "hush")
	}
	rig.WriteFile(t, agent.Config, "fleet-token = secret\n", 0o600)
	agent.Serve()
	wantExit(t, agent.Run("set", "fleet-url=http://127.0.0.1:1/t"), 2, "fleet-token would be sent to another")
}

func TestFleetOverTLS(t *testing.T) {
	s := newFleet(t)
	ca := rig.NewCA(t)
	s.agent.Set("fleet-url", rig.NewSecureWeb(t, ca.Issue("127.0.0.1"), nil, s.ServeHTTP).URL+"/acme/")
	s.agent.Set("fleet-token", "issued")
	s.do(func() { s.authorization = "TargetToken issued" })
	s.agent.Start()
	s.agent.WaitLog("certificate")
	s.agent.Stop()
	s.agent.Set("fleet-ca", ca.File)
	s.agent.Start()
	s.wantEnd(s.offer(ddiAction{id: 1, module: "a=1", file: "x"}), "success")
	s.agent.Stop()
}

func TestFleetKeepsItsConnectionBetweenPolls(t *testing.T) {
	for name, c := range map[string]struct {
		plain  bool
		status int
	}{"long polls": {}, "plain polls": {plain: true}, "refused polls": {status: http.StatusBadGateway}} {
		t.Run(name, func(t *testing.T) {
			s := newFleet(t)
			ca := rig.NewCA(t)
			server := rig.NewSecureWeb(t, ca.Issue("127.0.0.1"), nil, s.ServeHTTP)
			s.agent.Set("fleet-url", server.URL+"/acme")
			s.agent.Set("fleet-ca", ca.File)
			s.agent.Set("fleet-poll", "1s")
			s.agent.Set("fleet-long-poll", "1s")
			s.do(func() {
				s.plain = c.plain
				s.script = func(w http.ResponseWriter, _ *http.Request) bool {
					if c.status != 0 {
						http.Error(w, "try later", c.status)
					}
					return c.status != 0
				}
			})
			s.agent.Start()
			s.waitPolls(4) // the first inventory may interrupt a long poll, which closes its connection
			before := server.Handshakes()
			s.waitPolls(3)
			want(t, "a handshake was counted", before > 0, true)
			want(t, "handshakes for three more polls", server.Handshakes()-before, 0)
		})
	}
}

func TestFleetFailsOver(t *testing.T) {
	s := newFleet(t)
	spare := s.listen()
	s.agent.Set("fleet-url", s.web.URL+"/acme, "+spare.URL+"/acme")
	s.agent.Serve()
	s.waitIdle()
	stopWeb(s.web)
	s.wantEnd(s.offer(ddiAction{id: 1, module: "a=1", file: "x", origin: s.web.URL}), "success")
	want(t, "connections", s.agent.Steps("connection."), "up")
	stopWeb(spare)
	rig.Until(t, "the link to be down", func() bool { return s.agent.Steps("connection.") == "up down" })
}

func TestFleetBacksOff(t *testing.T) {
	s := newFleet(t)
	s.agent.Set("fleet-max-backoff", "3s")
	var polls []time.Time
	s.do(func() {
		s.script = func(w http.ResponseWriter, _ *http.Request) bool {
			polls = append(polls, time.Now())
			w.Header().Set("Retry-After", map[bool]string{true: "2", false: "86400"}[len(polls) == 1])
			w.WriteHeader(http.StatusTooManyRequests)
			return true
		}
	})
	s.agent.Start()
	s.until("a poll in spite of a day's pause", func() bool { return len(polls) > 2 })
	s.do(func() {
		if first, second := polls[1].Sub(polls[0]), polls[2].Sub(polls[1]); first < 2*time.Second || second < 2700*time.Millisecond {
			t.Errorf("the pauses were %v and %v", first, second)
		}
	})
}

func TestFleetSendsAttributesFirst(t *testing.T) {
	s := newFleet(t)
	s.refuse("configData", http.StatusInternalServerError)
	a := s.offer(ddiAction{id: 1, module: "a=1"})
	s.agent.Start()
	s.waitPolls(3)
	want(t, "fetches of the action", s.count("deploymentBase/1"), 0)
	s.stopRefusing()
	s.wantEnd(a, "success")
}

func TestFleetWakes(t *testing.T) {
	s := newFleet(t)
	s.do(func() { s.plain = true })
	s.agent.Serve()
	s.until("the attributes", func() bool { return s.attributes != "" })
	a := s.offer(ddiAction{id: 1, module: "a=1"})
	wantExit(t, s.agent.Run("check"), 0)
	s.wantEnd(a, "success")
}

func TestFleetDoesNotSpin(t *testing.T) {
	s := newFleet(t)
	s.agent.Start()
	s.waitIdle()
	var polls []time.Time
	s.do(func() {
		s.script = func(w http.ResponseWriter, r *http.Request) bool {
			if r.URL.Path == ddiBase {
				polls = append(polls, time.Now())
				w.WriteHeader(http.StatusNotModified) // at once, though it has offered to hold
			}
			return r.URL.Path == ddiBase
		}
	})
	s.offer(ddiAction{id: 1, cancelling: true}) // which ends the poll that is held
	s.until("a pause", func() bool {
		return len(polls) > 1 && polls[len(polls)-1].Sub(polls[len(polls)-2]) > 400*time.Millisecond
	})
	s.do(func() { want(t, "few polls before it", len(polls) < 12, true) })
}

func TestFleetIdleWritesNothing(t *testing.T) {
	s := newFleet(t)
	s.agent.Set("fleet-long-poll", "1s")
	s.agent.Start()
	s.waitIdle()
	s.waitPolls(1)
	changes := rig.Watch(t, s.agent.StateDir)
	s.waitPolls(2)
	s.refuse("", http.StatusBadGateway)
	s.waitPolls(2)
	s.stopRefusing()
	s.waitPolls(2)
	want(t, "changes while idle", changes(), nil)
}
