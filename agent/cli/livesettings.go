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

// liveSettings changes the settings of a running service. The host's own stay as they
// were at start, so that a front can read them without a lock.
type liveSettings struct {
	*assembly
	mu      sync.Mutex
	current *settings.Settings
}

func (l *liveSettings) Current() *settings.Settings {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.current
}

func (l *liveSettings) Change(change settings.Change) (restart bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	next, err := l.current.With(change)
	if err != nil {
		return false, control.WrongChange{Err: err}
	}
	if restart = slices.ContainsFunc(next.Differences(l.Settings), needsRestart); restart {
		if err := l.restartChecker.check(context.Background(), l.updater.Process.Updated); err != nil {
			return false, &control.Error{Status: http.StatusConflict, Reason: err.Error()}
		}
	}
	if err := next.Save(l.Store); err != nil {
		return false, err
	}
	if keys := next.Differences(l.current); len(keys) > 0 {
		l.Emit(proto.Event{Type: proto.SettingsChanged, Message: strings.Join(keys, ", ")})
	}
	l.current = next
	setLogLevel(next, true)
	l.downloader.SetSettings(next.Download)
	l.Engine.SetPolicy(policyOf(next))
	if restart {
		l.Engine.Leave()
	}
	return restart, nil
}

func needsRestart(key string) bool {
	const live = " log-level mode wait-limit hold-limit on-interrupt resume-limit plugin-timeout restart-timeout install download partial "
	family, _, _ := strings.Cut(key, "-")
	return !strings.Contains(live, " "+key+" ") && !strings.Contains(live, " "+family+" ")
}
