package blackbox

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"sm-agent/test/rig"
)

func (s *ddiServer) waitAttribute(key string, present bool) {
	s.t.Helper()
	s.until(fmt.Sprint("attributes with ", key, ": ", present), func() bool {
		return s.attributes != "" && strings.Contains(s.attributes, `"`+key+`":`) == present
	})
}

func (s *ddiServer) wantClone(why string) {
	s.t.Helper()
	s.waitAttribute("clone", true)
	warning := "the device unit-1 may be a clone: " + why
	wantText(s.t, "the log", s.agent.Log(), warning)
	wantText(s.t, "the status", s.agent.Run("status").Stdout, warning)
	wantText(s.t, "doctor", s.agent.Run("doctor").Stdout, "fleet identity: "+warning)
}

func TestFleetNoticesOtherHardware(t *testing.T) {
	s := newHawkBit(t)
	serial := s.agent.Dir + "/serial"
	s.agent.Set("fleet-hardware-file", serial)
	bootOn := func(board, boot string) {
		rig.WriteFile(t, serial, board, 0o644)
		s.agent.SetBootID(boot)
		s.do(func() { s.attributes = "" })
		s.agent.Serve()
	}
	for _, boot := range []string{"1", "2"} {
		bootOn("board A", boot)
		s.waitAttribute("clone", false)
		s.agent.Stop()
	}
	wantNoText(t, "the log", s.agent.Log(), "clone")
	bootOn("board B", "3")
	s.wantClone("its state directory was first used on other hardware")
	s.wantEnd(s.offer(ddiAction{id: 1, module: "a=1"}), "success") // it is not locked out

	s.do(func() { s.anyToken = true })
	rig.WriteFile(t, s.agent.Config, "fleet-token = its-own\n", 0o600)
	s.waitAttribute("clone", false)
	wantNoText(t, "the status and doctor", s.agent.Run("status").Stdout+s.agent.Run("doctor").Stdout, "clone")
}

func TestFleetNoticesAnotherAgent(t *testing.T) {
	s := newHawkBit(t)
	secondsAgo := "3600" // that was this device, before its restart
	s.do(func() {
		s.script = func(w http.ResponseWriter, r *http.Request) bool {
			if r.Header.Get("X-Run-Id") != "" {
				w.Header().Set("X-Other-Run", secondsAgo)
			}
			return false
		}
	})
	s.agent.Serve()
	s.waitPolls(4)
	wantNoText(t, "the log", s.agent.Log(), "clone")
	s.do(func() { secondsAgo = "1" })
	s.wantClone("another device is polling with the same id and token")
}

func TestFleetReportsAnOldHold(t *testing.T) {
	s := newFleet(t)
	s.agent.Set("fleet-long-poll", "1s")
	placed := time.Now().Add(-72 * time.Hour)
	note := fmt.Sprintf("sm-agent-state 1\n"+`{"times":[{"placed":%d}],"names":["pump"]}`, placed.Unix())
	rig.WriteFile(t, s.agent.StateDir+"/notes/holds", note, 0o600)
	s.agent.Serve()
	s.waitAttribute("old-hold", true)
	s.do(func() {
		wantText(t, "the attributes", s.attributes, `"pump since `+placed.UTC().Format(time.DateOnly)+`"`)
	})
	before := s.count("configData")
	wantExit(t, s.agent.Run("hold", "young"), 0)
	s.waitPolls(2)
	want(t, "uploads of unchanged attributes", s.count("configData"), before)
	wantExit(t, s.agent.Run("release", "pump"), 0)
	s.waitAttribute("old-hold", false)
}
