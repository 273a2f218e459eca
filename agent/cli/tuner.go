package cli

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"sync"

	"sm-agent/agent/internal/control"
	"sm-agent/agent/settings"
	"sm-agent/proto"
)

// tuner changes the settings of a running service. The host's own stay as they
// were at start, so that a front can read them without a lock.
type tuner struct {
	*assembly
	mu      sync.Mutex
	current *settings.Settings
}

func (t *tuner) Current() *settings.Settings {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.current
}

func (t *tuner) Change(change settings.Change) (restart bool, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	next, err := t.current.With(change)
	if err != nil {
		return false, control.WrongChange{Err: err}
	}
	if restart = slices.ContainsFunc(next.Differences(t.Settings), needsRestart); restart {
		if err := t.successor.check(context.Background(), t.updater.Process.Updated); err != nil {
			return false, &control.Error{Status: http.StatusConflict, Reason: err.Error()}
		}
	}
	if err := next.Save(t.Store); err != nil {
		return false, err
	}
	if keys := next.Differences(t.current); len(keys) > 0 {
		t.Emit(proto.Event{Type: proto.SettingsChanged, Message: strings.Join(keys, ", ")})
	}
	t.current = next
	setLogLevel(next, true)
	t.downloader.SetSettings(next.Download)
	t.Engine.SetPolicy(policyOf(next))
	if restart {
		t.Engine.Leave()
	}
	return restart, nil
}

func needsRestart(key string) bool {
	const live = " log-level mode wait-limit on-interrupt resume-limit plugin-timeout restart-timeout install download partial "
	family, _, _ := strings.Cut(key, "-")
	return !strings.Contains(live, " "+key+" ") && !strings.Contains(live, " "+family+" ")
}
