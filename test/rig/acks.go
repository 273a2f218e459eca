package rig

import (
	"io"
	"net"
	"sync"

	"github.com/eclipse/paho.mqtt.golang/packets"
)

// AckGate is a link to a broker that can keep the broker's PUBACKs back, while
// all else passes. Its client then gets messages, and cannot finish sending one.
type AckGate struct {
	// Addr is where it listens.
	Addr string

	mu     sync.Mutex // guards the rest, and writes to the client
	closed bool
	kept   []func()
}

// NewAckGate returns an open gate to the broker at target.
func NewAckGate(t T, target string) *AckGate {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Check(t, err)
	t.Cleanup(func() { listener.Close() })
	g := &AckGate{Addr: listener.Addr().String()}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go g.join(client, target)
		}
	}()
	return g
}

// Close keeps each PUBACK back from now on.
func (g *AckGate) Close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed = true
}

// Open sends what was kept back, and keeps no more.
func (g *AckGate) Open() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, send := range g.kept {
		send()
	}
	g.closed, g.kept = false, nil
}

func (g *AckGate) join(client net.Conn, target string) {
	defer client.Close()
	broker, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	go func() {
		defer broker.Close()
		_, _ = io.Copy(broker, client) // however it ends, the link is over
	}()
	for packet, err := packets.ReadPacket(broker); err == nil; packet, err = packets.ReadPacket(broker) {
		g.pass(packet, client)
	}
}

func (g *AckGate) pass(packet packets.ControlPacket, client net.Conn) {
	g.mu.Lock()
	defer g.mu.Unlock()
	send := func() { _ = packet.Write(client) } // the other direction sees a closed peer
	if _, isAck := packet.(*packets.PubackPacket); isAck && g.closed {
		g.kept = append(g.kept, send)
	} else {
		send()
	}
}
