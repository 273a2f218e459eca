package blackbox

import (
	"net/http"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

func TestStatusHasLinksThatWereNeverUp(t *testing.T) {
	s := newFleet(t)
	s.refuse("", http.StatusForbidden)
	s.agent.Set("broker", rig.NewBroker(t).URL()) // it is not started
	s.agent.Serve()
	var status string
	rig.Until(t, "two links that are down", func() bool {
		_, status = s.agent.Curl("GET", "status", "")
		return strings.Count(status, `"connected":false`) == 2
	})
	wantText(t, "the status", status, "connection refused", "waiting for approval")
	wantText(t, "the doctor", s.agent.Run("doctor").Stdout, "link fleet", "link tedge")
}
