package blackbox

import (
	"testing"

	"sm-agent/test/rig"
)

func TestHoldOfACrashedApplicationEnds(t *testing.T) {
	c := newClocked(t)
	c.Agent.Set("install-window", "00:00-24:00")
	c.Start()
	c.Agent.WaitSocket()
	wantExit(t, c.Agent.Run("hold", "pump", "--ttl", "2h"), 0, "pump")
	wantAnswer(t, c.Agent, "PUT holds/valve", "", 200, `"name":"valve","since":"2027-03-22T12:00:00Z"}`, `"until":"2027-03-22T14:00:00Z"`)
	c.wait(1, install(1, "a=1"))
	wantNoText(t, "doctor", c.Agent.Run("doctor").Output(), "sm-agent release")

	c.Agent.Kill()
	c.setClock("2027-03-24T12:00:00Z")
	c.Start()
	c.Agent.WaitLog("hold expired: pump")
	wantExit(t, c.Agent.Run("status"), 0, "hold valve: since 2027-03-22T12:00:00Z, with no time limit")
	wantText(t, "doctor", c.Agent.Run("doctor").Output(), "warning  hold valve", "sm-agent release valve")
	wantCalls(t, c.Agent)

	wantExit(t, c.Agent.Run("set", "hold-limit=24h"), 0, "in effect")
	wantSuccess(t, c.Final(rig.Update, 1), "pkg: base=1, a=1")
}

func TestWrongLimitPlacesNoHold(t *testing.T) {
	d, _ := started(t)
	d.Agent.WaitSocket()
	for _, ttl := range []string{"0", "-1", "soon", "315360001"} {
		wantAnswer(t, d.Agent, "PUT holds/pump?ttl="+ttl, "", 400, "ttl")
		wantExit(t, d.Agent.Run("hold", "pump", "--ttl="+ttl), 2, "ttl")
	}
	wantAnswer(t, d.Agent, "GET status", "", 200, `"holds":[]`)
}
