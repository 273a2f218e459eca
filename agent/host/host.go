// Package host is what the agent gives to a front. It also has the small interfaces by which
// an integrator changes how the device is named and how it connects.
package host

import (
	"context"
	"crypto/tls"
	"net"
	"net/url"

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
	// Logins are asked in turn for the credentials of a download that has none. A front adds its own when it is created.
	Logins []Login
	// Observers get each event. A front adds its own when it is created. An observer runs under the engine's lock, so it must be quick and
	// must not call the engine. For the same reason, a front must not call the engine while it holds a lock that its observer takes.
	Observers []func(proto.Event)
	// ReportFailure is set by a front that passes run failures on. It returns nil once one is stored.
	ReportFailure func(proto.RunFailure) error
	// OnTrial says that this binary is on trial, and runs no operation.
	OnTrial bool
}

// Woken returns a channel that is closed when the controller asks the fronts to connect and look for work.
func (h *Host) Woken() <-chan struct{} {
	if h.Engine == nil {
		return nil
	}
	return h.Engine.Woken()
}

// Login returns the Authorization header for a URL, or "". It is also called for the target of a redirect, so it must give credentials
// only to their own host. refused means that the server has just answered 401. After an error the download is retried.
type Login func(ctx context.Context, u *url.URL, refused bool) (string, error)

// Command is a verb that a front adds to the command line. It has one of Run and Serve.
type Command struct {
	Name, Summary string
	// Run gets a host with no store and no engine.
	Run func(h *Host, asJSON bool) error
	// Serve makes a front that runs as a service by itself. Its host has a store, and no engine.
	Serve NewFront
}

// NewFront makes a front, and the engine's port for it. It returns nil if the
// settings leave the front off. An error means that the settings are wrong.
type NewFront func(*Host) (agent.Front, error)

// NewHandler makes the handler of a further kind of operation. It returns nil if the
// settings leave that off. It is called before the host has its engine, and must start nothing.
type NewHandler func(*Host) (agent.Handler, error)

// Service names something that the agent connects to.
type Service string

// The services.
const (
	Broker     Service = "broker"
	Download   Service = "download"
	Cumulocity Service = "c8y"
	Fleet      Service = "fleet"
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
