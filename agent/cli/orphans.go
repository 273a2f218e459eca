package cli

import (
	"context"
	"path/filepath"

	"sm-agent/agent/internal/notify"
	"sm-agent/agent/settings"
	"sm-agent/internal/proc"
)

// callsFile is the proc.Journal in the state directory. Older releases ignore it.
const callsFile = "calls"

// waitForOrphans waits for the plugin calls that an earlier agent left running, and has
// this agent's calls recorded for the next one. The state directory must be locked.
// It returns false if ctx ended first. The engine must then not run at all, since it
// begins with the recovery of plugins.
func waitForOrphans(ctx context.Context, s *settings.Settings) bool {
	journal := proc.OpenJournal(filepath.Join(s.StateDir, callsFile), s.PluginTimeout)
	if !journal.HasOrphans() {
		return true
	}
	notify.Status("Waiting for a plugin call of the previous agent")
	defer notify.Status("Idle")
	journal.WaitForOrphans(ctx)
	return ctx.Err() == nil
}
