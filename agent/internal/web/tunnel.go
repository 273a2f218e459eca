package web

import (
	"context"
	"fmt"
	"net"
	"net/url"
	"os"
)

// Tunnel opens a connection to host:port for a protocol other than HTTP, through the client's proxy if it has one.
//
// A proxy that only the variables name may be meant for web traffic alone, as many refuse any port but 443. If it
// fails, a direct connection is tried. A proxy that a setting names is never bypassed.
func (c *Client) Tunnel(ctx context.Context, address string) (net.Conn, error) {
	target := &url.URL{Scheme: "https", Host: address}
	proxy, proxyErr := c.proxyFor(target, os.Getenv)
	if proxy != nil {
		x := &exchange{client: c, target: target, proxy: proxy, bare: true}
		x.ctx, x.cancel = context.WithCancelCause(ctx)
		x.watchdog.cancel = x.cancel
		defer x.cancel(nil)
		conn, err := x.dial(address)
		if err == nil {
			return conn, nil
		} else if proxyErr = err; x.ctx.Err() != nil {
			proxyErr = connectionError(x.name(), context.Cause(x.ctx))
		}
	}
	if proxyErr != nil && (c.Proxy != "" || ctx.Err() != nil) {
		return nil, proxyErr
	}
	conn, err := c.Connection.Dial(ctx, c.Service, address)
	if err != nil && proxyErr != nil {
		err = fmt.Errorf("%v; without the proxy: %w", proxyErr, err) //nolint:errorlint // the last cause is the one to unwrap
	}
	return conn, err
}
