// Package host is what the agent gives to a front, and the small interfaces by
// which an integrator changes how the device is named and how it reaches out.
package host

import (
	"context"
	"crypto/tls"
	"net"

	"sm-agent/agent"
	"sm-agent/agent/settings"
	"sm-agent/fsstate"
	"sm-agent/proto"
)

// Host is the running agent, as a front sees it.
type Host struct {
	Version  string
	Settings *settings.Settings
	Engine   *agent.Engine
	Store    *fsstate.Store
	// Emit publishes an event.
	Emit func(proto.Event)

	Identity   Identity
	Discovery  Discovery
	Connection Connection
}

// NewFront makes a front, and the engine's port for it. It returns nil if the
// settings leave the front off. An error is a fault in the settings.
type NewFront func(*Host) (agent.Front, error)

// Service names something that the agent connects to.
type Service string

// The services.
const (
	Broker   Service = "broker"
	Download Service = "download"
)

// Identity names the device.
type Identity interface {
	// DeviceID returns the name, which must not change. configured is what the
	// settings say, and may be empty.
	DeviceID(configured string) (string, error)
}

// Discovery finds servers.
type Discovery interface {
	// Endpoints returns the URLs of a service, which are tried in turn. It is
	// asked before each attempt to connect. configured is the setting's value.
	Endpoints(ctx context.Context, service Service, configured string) ([]string, error)
}

// Connection opens and secures connections.
type Connection interface {
	// Dial opens a TCP connection to host:port.
	Dial(ctx context.Context, service Service, address string) (net.Conn, error)
	// TLS returns a configuration, which the caller may change. configured is
	// what the settings say for the service.
	TLS(service Service, configured settings.TLS) (*tls.Config, error)
}
