// Package notify talks to systemd. Under any other init it does nothing.
package notify

import (
	"context"
	"os"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"sm-agent/internal/logx"
	"sm-agent/internal/text"
)

// Send sends one state, such as "READY=1". It can block, so hold no lock.
func Send(state string) {
	// The variables are left set: later calls, and a binary that is exec'd, need them.
	if _, err := daemon.SdNotify(false, state); err != nil {
		logx.Debugf("cannot notify the service manager: %v", err)
	}
}

// status is the line that is yet to be sent.
var status struct {
	sync.Mutex
	line    string
	sending bool
}

// Status sets the line that "systemctl status" shows. It never blocks; of
// several quick changes only the last may be sent.
func Status(line string) {
	if os.Getenv("NOTIFY_SOCKET") == "" {
		return
	}
	status.Lock()
	defer status.Unlock()
	status.line = "STATUS=" + text.OneLine(text.Cut(line, 200))
	if !status.sending {
		status.sending = true
		go sendStatus()
	}
}

func sendStatus() {
	for {
		status.Lock()
		line := status.line
		status.line, status.sending = "", line != ""
		status.Unlock()
		if line == "" {
			return
		}
		Send(line)
	}
}

// Watchdog pings until ctx ends, for as long as alive returns true without blocking.
func Watchdog(ctx context.Context, alive func() bool) {
	timeout, err := daemon.SdWatchdogEnabled(false)
	if err != nil {
		// On 32 bits the library cannot read a time-out of over 2147 seconds.
		timeout = 30 * time.Minute
	}
	if timeout == 0 {
		return
	}
	ticker := time.NewTicker(max(timeout/3, time.Millisecond))
	defer ticker.Stop()
	for {
		if alive() {
			Send(daemon.SdNotifyWatchdog)
		} else {
			logx.Errorf("the engine is stuck, so the watchdog is not fed")
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}
