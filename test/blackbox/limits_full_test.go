//go:build limits

package blackbox

import (
	"fmt"
	"io"
	"testing"
	"time"

	"sm-agent/test/rig"
)

// These are too slow for "make test". "make test-limits" runs them.

// Under emulation, one request at a limit can take a busy machine a minute.
func init() { rig.Patience = longTimeout }

func TestFullLimitsOnARM(t *testing.T) { tryLimits(t, rig.ARM, func(l limit) bool { return !l.long }) }

func TestLongLimitsOnARM(t *testing.T) { tryLimits(t, rig.ARM, func(l limit) bool { return l.long }) }

func TestFullLimitsCapBindsOnARM(t *testing.T) { wantCapBinds(t, rig.ARM) }

func TestFullLimitsThatAreLarge(t *testing.T) {
	tryLimits(t, rig.Host, func(l limit) bool { return l.large || l.long })
}

func TestFullLimitsOfTheTimeForACall(t *testing.T) {
	for _, cpu := range []string{rig.Host, rig.ARM} {
		t.Run(cpu, func(t *testing.T) {
			c := newCapped(t, cpu, "")
			c.start()
			began, conn := time.Now(), c.dial()
			fmt.Fprint(conn, "GET /v1/status HTTP/1.1\r\n")
			answer, err := io.ReadAll(conn)
			rig.Check(t, err)
			wantText(t, "the answer", string(answer), "HTTP/1.1 408", "limit of 10s")
			want(t, "the client had its time", time.Since(began) >= 10*time.Second, true)
			wantExit(t, c.Agent.Run("install", "a"), 0)
		})
	}
}
