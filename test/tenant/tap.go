package tenant

import (
	"bytes"
	"crypto/tls"
	"net"
	"sync/atomic"

	"github.com/eclipse/paho.mqtt.golang/packets"

	"sm-agent/test/rig"
)

// Moment is a point on the way of a message from the device.
type Moment string

// The moments.
const (
	// Lost is before the tenant has it.
	Lost Moment = "lost"
	// Unacknowledged is when the tenant has it, and the device does not know.
	Unacknowledged Moment = "unacknowledged"
	// Acknowledged is when its acknowledgement is the last that the device gets.
	Acknowledged Moment = "acknowledged"
)

// tap ends TLS in the broker's place, so that a link can die at an exact packet.
type tap struct {
	addr  string
	armed atomic.Pointer[trap]
	// device is the latest connection.
	device atomic.Pointer[net.Conn]
}

type trap struct {
	prefix []byte
	moment Moment
	sprung chan struct{}
}

func newTap(c *Tenant) *tap {
	c.t.Helper()
	own := c.CA.Issue("127.0.0.1")
	pair, err := tls.LoadX509KeyPair(own.CertFile, own.KeyFile)
	rig.Check(c.t, err)
	listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{pair}})
	rig.Check(c.t, err)
	c.t.Cleanup(func() { listener.Close() })
	tap := &tap{addr: listener.Addr().String()}
	go func() {
		for {
			device, err := listener.Accept()
			if err != nil {
				return
			}
			go tap.join(device, c.broker.Addr)
		}
	}()
	return tap
}

// caught is a trap, and the id of the message that has set it off.
type caught struct {
	*trap
	id uint16
}

// join passes packets on until the trap springs. The connection is silent from then on.
func (tap *tap) join(device net.Conn, target string) {
	defer device.Close()
	tap.device.Store(&device)
	broker, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer broker.Close()
	var catch atomic.Pointer[caught]
	go passDown(broker, device, &catch)
	for {
		packet, err := packets.ReadPacket(device)
		if err != nil {
			return
		}
		if catch.Load() != nil {
			continue
		}
		publish, ok := packet.(*packets.PublishPacket)
		if trap := tap.armed.Load(); ok && trap != nil && bytes.HasPrefix(publish.Payload, trap.prefix) && tap.armed.CompareAndSwap(trap, nil) {
			if catch.Store(&caught{trap, publish.MessageID}); trap.moment == Lost {
				close(trap.sprung)
				continue
			}
		}
		_ = packet.Write(broker) // the other direction sees a closed peer
	}
}

func passDown(broker, device net.Conn, catch *atomic.Pointer[caught]) {
	defer device.Close()
	for {
		packet, err := packets.ReadPacket(broker)
		if err != nil {
			return
		}
		ack, isAck := packet.(*packets.PubackPacket)
		switch c := catch.Load(); {
		case c == nil, isAck && ack.MessageID != c.id:
			_ = packet.Write(device)
		case isAck:
			if c.moment == Acknowledged {
				_ = packet.Write(device)
			}
			close(c.sprung)
		}
	}
}
