package rig

import (
	"fmt"
	"net"
	"strings"
	"time"
)

// Notify stands in for systemd's notification socket.
type Notify struct {
	t       T
	notices journal[Notice]
}

// Notice is one assignment, such as READY=1, and when it came.
type Notice struct {
	Text string
	At   time.Time
}

// Notify gives the agent's next start a socket and, unless it is 0, a watchdog.
func (a *Agent) Notify(watchdog time.Duration) *Notify {
	a.t.Helper()
	path := a.Dir + "/notify.sock"
	socket, err := net.ListenPacket("unixgram", path)
	Check(a.t, err)
	a.t.Cleanup(func() { _ = socket.Close() })
	a.Env = append(a.Env, "NOTIFY_SOCKET="+path)
	if watchdog != 0 {
		a.Env = append(a.Env, fmt.Sprint("WATCHDOG_USEC=", watchdog.Microseconds()))
	}

	n := &Notify{t: a.t}
	go func() {
		buffer := make([]byte, 4096)
		for {
			size, _, err := socket.ReadFrom(buffer)
			if err != nil {
				return
			}
			for _, line := range lines(string(buffer[:size])) {
				n.notices.add(Notice{line, time.Now()})
			}
		}
	}()
	return n
}

// Notices returns those so far that begin with prefix.
func (n *Notify) Notices(prefix string) []Notice {
	var notices []Notice
	for _, notice := range n.notices.all() {
		if strings.HasPrefix(notice.Text, prefix) {
			notices = append(notices, notice)
		}
	}
	return notices
}

// Wait waits until a notice that begins with prefix has come.
func (n *Notify) Wait(prefix string) {
	n.t.Helper()
	Until(n.t, prefix+" on the notify socket", func() bool { return len(n.Notices(prefix)) > 0 })
}
