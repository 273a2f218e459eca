// Package e2e_test tests the built sm-fleet from outside, with real clients.
package e2e_test

import (
	"os"
	"sync"
	"testing"

	"sm-agent/fleet/e2e/rig"
	ft "sm-agent/fleet/internal/fleettest"
)

var (
	binaries     string
	serverBinary = sync.OnceValues(func() (string, error) { return rig.BuildServer(binaries) })
)

func TestMain(m *testing.M) {
	binaries = ft.Must(os.MkdirTemp("", "sm-fleet-e2e"))
	defer os.RemoveAll(binaries) //nolint:errcheck // it is temporary
	ft.Main(m)
}

// own ends a process with the test, and shows its log if that has failed.
func own(t *testing.T, p *rig.Process) {
	t.Cleanup(func() {
		if p.Kill(); t.Failed() {
			t.Log(p.Log())
		}
	})
}

func startServer(t *testing.T, dir string, flags ...string) *rig.Server {
	t.Helper()
	flags = append([]string{"--poll-interval", "1s", "--review-interval", "1s"}, flags...)
	s, err := rig.StartServer(t.Context(), ft.Must(serverBinary()), dir, flags...)
	ft.Check(t, err)
	own(t, s.Process)
	return s
}

// want first shows a call that has failed, since what is compared then means nothing.
func want[V any](t *testing.T, o *rig.Operator, what string, got, want V) {
	t.Helper()
	ft.Check(t, o.Err)
	ft.Want(t, what, got, want)
}
