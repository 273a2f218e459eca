// Package websocket takes the place of the library that paho imports for ws://
// brokers; see the replace line in the agent's go.mod. The agent refuses such
// URLs and dials for itself, so the real one would only be dead weight in flash.
// This declares just what paho needs to compile.
package websocket

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"
)

// BinaryMessage is the opcode that RFC 6455 gives to binary data.
const BinaryMessage = 2

// Dialer has the fields that paho sets.
type Dialer struct {
	Proxy                           func(*http.Request) (*url.URL, error)
	HandshakeTimeout                time.Duration
	EnableCompression               bool
	TLSClientConfig                 *tls.Config
	Subprotocols                    []string
	ReadBufferSize, WriteBufferSize int
}

// Dial always fails.
func (*Dialer) Dial(string, http.Header) (*Conn, *http.Response, error) {
	return nil, nil, errors.New("this build has no WebSocket support")
}

// Conn is never made.
type Conn struct {
	net.Conn
	messages
}

type messages interface {
	WriteMessage(opcode int, data []byte) error
	NextReader() (opcode int, r io.Reader, err error)
}
