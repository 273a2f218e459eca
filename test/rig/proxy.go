package rig

import (
	"net"
	"sync"
)

// Proxy is a TCP link that a test can break.
type Proxy struct {
	// Addr is where it listens.
	Addr string

	mu       sync.Mutex
	state    linkState
	conns    []net.Conn
	attempts int
}

type linkState int

const (
	linkUp linkState = iota
	linkCut
	linkStalled
)

// NewProxy returns a working link to the server at target.
func NewProxy(t T, target string) *Proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Check(t, err)
	p := &Proxy{Addr: listener.Addr().String()}
	t.Cleanup(func() {
		listener.Close()
		p.Cut()
	})
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			p.join(client, target)
		}
	}()
	return p
}

// Cut closes every connection, and each new one until Restore.
func (p *Proxy) Cut() { p.become(linkCut) }

// Stall loses all data in silence, and keeps the connections open.
func (p *Proxy) Stall() { p.become(linkStalled) }

// Restore closes the connections that lost data, and lets new ones work.
func (p *Proxy) Restore() { p.become(linkUp) }

// Attempts returns how many times a client has connected, in whatever state.
func (p *Proxy) Attempts() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.attempts
}

func (p *Proxy) become(state linkState) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if state == linkCut || p.state == linkStalled {
		for _, conn := range p.conns {
			conn.Close()
		}
		p.conns = nil
	}
	p.state = state
}

func (p *Proxy) join(client net.Conn, target string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.attempts++
	if p.state == linkCut {
		client.Close()
		return
	}
	server, err := net.Dial("tcp", target)
	if err != nil {
		client.Close()
		return
	}
	p.conns = append(p.conns, client, server)
	go p.pass(client, server)
	go p.pass(server, client)
}

func (p *Proxy) pass(from, to net.Conn) {
	buffer := make([]byte, 32<<10)
	for {
		n, err := from.Read(buffer)
		switch stalled := p.stalled(); {
		case stalled && err != nil:
			return // the other end is not told of that either
		case stalled:
		case err != nil:
			to.Close()
			return
		default:
			_, _ = to.Write(buffer[:n]) // the other direction sees a closed peer
		}
	}
}

func (p *Proxy) stalled() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.state == linkStalled
}
