package mqtt

import (
	"context"
	"crypto/tls"
	"net"
	"net/url"

	"sm-agent/agent/host"
	"sm-agent/agent/internal/web"
	"sm-agent/agent/settings"
)

// currentBroker returns Broker with the proxy and the credentials that the settings now have on disk.
// They are taken together, so that an old password never meets a new proxy. With another URL, or with
// another way of logging in, they wait for a reload.
func (l *Link) currentBroker() settings.Broker {
	broker, now := l.Broker, l.Host.Settings.Reread()
	if now == nil {
		return broker
	}
	changed := now.Broker
	if l.Service == host.Cumulocity {
		changed = now.C8y.Tenant
	}
	if changed.URL == broker.URL && (changed.Username == "") == (broker.Username == "") {
		broker.Proxy, broker.Username, broker.Password = changed.Proxy, changed.Username, changed.Password
	}
	return broker
}

// dial opens the connection. paho's own dialer would send even loopback through ALL_PROXY.
func (l *Link) dial(ctx context.Context, endpoint string, broker settings.Broker) (net.Conn, error) {
	u, err := url.Parse(endpoint)
	if err != nil {
		return nil, err
	}
	client := web.Client{
		Connection: l.Host.Connection, Service: l.Service, TLS: settings.TLS{CA: broker.TLS.CA}, Proxy: broker.Proxy,
		StallLimit: connectTimeout / 2, UserAgent: "sm-agent/" + l.Host.Version,
	}
	if u.Scheme == "tcp" {
		if broker.Proxy == "" && l.Service == host.Broker {
			client.Proxy = "none" // it is on the local network, and a proxy could read its password
		}
		return client.Tunnel(ctx, u.Host, nil)
	}
	config, err := l.Host.Connection.TLS(l.Service, broker.TLS)
	if err != nil {
		return nil, err
	}
	if config.ServerName == "" {
		config.ServerName = u.Hostname()
	}
	return client.Tunnel(ctx, u.Host, func(ctx context.Context, raw net.Conn) (net.Conn, error) {
		secure := tls.Client(raw, config)
		if err := secure.HandshakeContext(ctx); err != nil {
			raw.Close()
			return nil, err
		}
		return secure, nil
	})
}

func isLocal(endpoint string) bool {
	u, err := url.Parse(endpoint)
	return err == nil && web.IsLoopback(u.Hostname())
}
