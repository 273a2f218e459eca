package web

import (
	"context"
	"fmt"
	"net"
	"net/url"
	"os"
	"time"
)

// Tunnel opens a connection to host:port for a protocol other than HTTP, through the client's proxy if it has one.
//
// A proxy that only the variables name may be meant for web traffic alone: many refuse any port but 443, or accept
// the tunnel and then break it. It gets half of the time, and if it fails, a direct connection is tried. A proxy that a
// setting names is never bypassed. secure, if it is not nil, is the TLS handshake, and counts as part of each try.
func (c *Client) Tunnel(ctx context.Context, address string, secure func(context.Context, net.Conn) (net.Conn, error)) (net.Conn, error) {
	handshake := func(ctx context.Context, conn net.Conn, err error) (net.Conn, error) {
		if err != nil || secure == nil {
			return conn, err
		}
		return secure(ctx, conn)
	}
	target := &url.URL{Scheme: "https", Host: address}
	proxy, proxyErr := c.proxyFor(target, os.Getenv)
	if proxy != nil {
		try := ctx
		if deadline, limited := ctx.Deadline(); limited && c.Proxy == "" {
			var cancel context.CancelFunc
			try, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
			defer cancel()
		}
		x := &exchange{client: c, target: target, proxy: proxy, bare: true}
		x.ctx, x.cancel = context.WithCancelCause(try)
		x.watchdog.cancel = x.cancel
		defer x.cancel(nil)
		conn, err := x.dial(address)
		if err != nil && x.ctx.Err() != nil {
			proxyErr = connectionError(x.name(), context.Cause(x.ctx))
		} else if err != nil {
			proxyErr = err
		} else if conn, err = handshake(try, conn, nil); err != nil {
			proxyErr = connectionError(x.name(), err)
		} else {
			return conn, nil
		}
	}
	if proxyErr != nil && (c.Proxy != "" || ctx.Err() != nil) {
		return nil, proxyErr
	}
	conn, err := c.Connection.Dial(ctx, c.Service, address)
	if conn, err = handshake(ctx, conn, err); err != nil && proxyErr != nil {
		err = fmt.Errorf("%v; without the proxy: %w", proxyErr, err) //nolint:errorlint // the last cause is the one to unwrap
	}
	return conn, err
}
