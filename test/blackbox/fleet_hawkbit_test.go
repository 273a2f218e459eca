package blackbox

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

// newHawkBit is newFleet with a server that behaves as hawkBit does.
func newHawkBit(t *testing.T) *ddiServer {
	s := newFleet(t)
	s.do(func() { s.plain = true })
	s.agent.Set("fleet-poll", "100ms")
	return s
}

func (s *ddiServer) wantReceived(a *ddiAction, words ...string) {
	s.t.Helper()
	s.do(func() { want(s.t, fmt.Sprint("the feedback on action ", a.id), a.received, words) })
}

func TestFleetFetchesInnerLinksThroughItsURL(t *testing.T) {
	s := newHawkBit(t)
	inner := rig.NewWeb(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "x") })
	s.agent.Start()
	s.wantEnd(s.offer(ddiAction{id: 1, module: "a=1", file: "x", origin: inner.URL + "/context"}), "success")
	want(t, "requests at the inner address", inner.Asked(), "")

	s.agent.Stop()
	s.agent.Set("fleet-direct-links", "true")
	s.agent.Start()
	s.wantEnd(s.offer(ddiAction{id: 2, module: "b=1", file: "x", origin: inner.URL}), "success")
	want(t, "requests with direct links", inner.Asked(), "GET "+ddiBase+"/files/2/app.bin")
}

func TestFleetSimplifiesRefusedText(t *testing.T) {
	for name, c := range map[string]struct {
		refused string
		status  int
		arrives string
	}{
		"hawkBit":    {"^$", 0, `got [html] from 'k\u00fchler' \U0001f525`},
		"a database": {"🔥", http.StatusInternalServerError, "got [html] from"},
		"a firewall": {"from '", http.StatusForbidden, "got html from k hler"},
		"a quota":    {`"details":\[".*","`, http.StatusTooManyRequests, "got html from"},
		"any text":   {`"details":\["`, http.StatusRequestEntityTooLarge, ""},
	} {
		t.Run(name, func(t *testing.T) {
			s := newHawkBit(t)
			s.pkg.On("install", `echo "got <html> from 'kühler' 🔥" >&2; exit 2`)
			refused := regexp.MustCompile(c.refused)
			s.do(func() {
				s.script = func(w http.ResponseWriter, r *http.Request) bool {
					body, _ := io.ReadAll(r.Body)
					matches := bytes.Contains(body, []byte(`"closed"`)) && refused.Match(body)
					if matches {
						w.WriteHeader(c.status)
					}
					return matches
				}
			})
			s.agent.Start()
			s.wantEnd(s.offer(ddiAction{id: 1, module: "a=1"}), "failure", c.arrives)
		})
	}
}

func TestFleetConfirmsAtOnce(t *testing.T) {
	s := newHawkBit(t)
	s.agent.Set("fleet-poll", "1h")
	a := s.offer(ddiAction{id: 1, module: "a=1", file: "x", unconfirmed: true})
	s.agent.Start()
	s.wantEnd(a, "success")
	s.do(func() { want(t, "the first feedback", a.received[0], "confirmed") })
}

func TestFleetControllerConfirmsOrDenies(t *testing.T) {
	s := newHawkBit(t)
	s.agent.Set("mode", "manual")
	a := s.offer(ddiAction{id: 1, module: "a=1", file: "x", unconfirmed: true})
	s.agent.Serve()
	s.agent.WaitState("waiting")
	s.agent.Kill()
	s.agent.Serve()
	s.waitPolls(3)
	s.wantReceived(a)
	wantExit(t, s.agent.Run("hold"), 0)
	wantExit(t, s.agent.Run("release", s.agent.WaitState("waiting").Number()), 0)
	s.waitFeedback(a, "confirmed")
	wantExit(t, s.agent.Run("release"), 0)
	s.wantEnd(a, "success")

	denied := s.offer(ddiAction{id: 2, module: "b=1", unconfirmed: true})
	wantExit(t, s.agent.Run("cancel", s.agent.WaitState("waiting").Number()), 0)
	s.waitFeedback(denied, "denied")
	s.agent.WaitForgotten()
	s.agent.Stop()
	s.agent.Serve()
	s.waitPolls(3)
	s.wantReceived(denied, "denied")
	want(t, "operations after the denial", len(s.agent.Status().Operations), 0)
	s.do(func() { denied.cancelling = true })
	s.wantEnd(denied, "cancelled")

	cancelled := s.offer(ddiAction{id: 3, module: "c=1", unconfirmed: true})
	s.agent.WaitState("waiting")
	s.do(func() { cancelled.cancelling = true })
	s.wantEnd(cancelled, "cancelled")

	byOperator := s.offer(ddiAction{id: 4, module: "d=1", unconfirmed: true})
	number := s.agent.WaitState("waiting").Number()
	s.do(func() { byOperator.unconfirmed = false })
	s.waitPolls(3)
	wantExit(t, s.agent.Run("release", number), 0)
	s.wantEnd(byOperator, "success")
	want(t, "installed", s.pkg.Installed(), []string{"base=1", "a=1", "d=1"})
}

func TestFleetKeepsAResultUntilItsActionIsConfirmed(t *testing.T) {
	s := newHawkBit(t)
	s.agent.Set("mode", "manual")
	a := s.offer(ddiAction{id: 1, module: "a=1", unconfirmed: true})
	s.agent.Serve()
	number := s.agent.WaitState("waiting").Number()
	s.refuse("confirmationBase/1/feedback", http.StatusBadGateway)
	wantExit(t, s.agent.Run("release", number), 0)
	s.agent.WaitState("unsent")
	s.waitPolls(3)
	s.agent.Kill()
	s.stopRefusing()
	s.agent.Start()
	s.wantEnd(a, "success")
	s.wantReceived(a, "confirmed", "closed")
}

func TestFleetNamesARefusedID(t *testing.T) {
	s := newFleet(t)
	s.agent.Set("device-id", "kühler-1")
	wantText(t, "doctor before the start", s.agent.Run("doctor").Stdout, `"kühler-1": sm-fleet only takes`)
	s.refuse("", http.StatusBadGateway)
	s.agent.Serve()
	s.agent.WaitLog("502")
	s.refuse("", http.StatusBadRequest)
	s.agent.WaitLog(`it refuses the poll of the device "kühler-1"`)
	rig.Until(t, "the status to name the id", func() bool { return strings.Contains(s.agent.Run("status").Stdout, `device "kühler-1"`) })
}
