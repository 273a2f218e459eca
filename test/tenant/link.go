package tenant

import (
	"io"
	"net"
	"sync/atomic"
	"time"

	"sm-agent/test/rig"
)

// Link is the network between the device and the tenant. Unlike rig.Proxy, it
// keeps a new connection waiting while it is cut: mosquitto 2.0.11 can spin for
// ever after a bridge has been hung up on in its TLS handshake.
type Link struct {
	addr     string
	proxy    *rig.Proxy
	cut      atomic.Bool
	attempts atomic.Int64
}

func newLink(t rig.T, target string) *Link {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Check(t, err)
	l := &Link{addr: listener.Addr().String(), proxy: rig.NewProxy(t, target)}
	t.Cleanup(func() {
		listener.Close()
		l.cut.Store(false)
	})
	go func() {
		for {
			device, err := listener.Accept()
			if err != nil {
				return
			}
			l.attempts.Add(1)
			go l.join(device)
		}
	}()
	return l
}

func (l *Link) join(device net.Conn) {
	defer device.Close()
	for l.cut.Load() {
		time.Sleep(10 * time.Millisecond)
	}
	tenant, err := net.Dial("tcp", l.proxy.Addr)
	if err != nil {
		return
	}
	go func() {
		defer tenant.Close()
		_, _ = io.Copy(tenant, device) // either end may hang up
	}()
	_, _ = io.Copy(device, tenant)
}

// Cut closes every connection. New ones get no answer until Restore.
func (l *Link) Cut() {
	l.cut.Store(true)
	l.proxy.Cut()
}

// Restore lets connections through again.
func (l *Link) Restore() {
	l.proxy.Restore()
	l.cut.Store(false)
}

// Attempts returns how many times the device has tried to connect.
func (l *Link) Attempts() int { return int(l.attempts.Load()) }
