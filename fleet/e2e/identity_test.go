package e2e_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"sm-agent/fleet/e2e/rig"
	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

func TestClonesAndARefusedID(t *testing.T) {
	t.Parallel()
	server := startServer(t, t.TempDir(), "--poll-interval", "1s")
	o := rig.SetUp(t.Context(), server)
	start := func(dir string) *rig.Agent {
		agent, err := rig.StartAgent(ft.Must(agentBinary()), dir, server, o.Provisioning)
		ft.Check(t, err)
		own(t, agent.Process)
		return agent
	}
	awaitLog := func(agent *rig.Agent, part string) {
		o.Await(func() error {
			if log := agent.Log(); !strings.Contains(log, part) {
				return fmt.Errorf("the log lacks %q:\n%s", part, log)
			}
			return nil
		})
	}
	awaitLog(start(filepath.Join(t.TempDir(), "kühler-1")), `the device "kühler-1"`)

	original := start(filepath.Join(t.TempDir(), "pump"))
	units := o.AwaitUnits(1)
	ft.Check(t, o.Err)
	copied := filepath.Join(t.TempDir(), "pump")
	ft.Check(t, os.CopyFS(copied+"/state/notes", os.DirFS(original.Dir+"/state/notes")))
	awaitLog(start(copied), "may be a clone: another device is polling")
	o.Await(func() error {
		if rig.Call[core.Unit](o, fmt.Sprint("GET /units/", units[0].ID), nil).Attributes["clone"] == "" {
			return errors.New("the unit has no attribute clone")
		}
		return nil
	})
	ft.Check(t, o.Err)
}
