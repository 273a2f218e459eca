package web

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/url"
)

// dial opens the connection that the transport asks for. address is the target's
// or, for plain HTTP through a proxy, the proxy's.
//
// The transport could set up TLS and tunnels itself, but only with one fixed
// tls.Config. Here the certificates are read again for each connection, and a
// proxy never sees the client certificate.
func (x *exchange) dial(address string) (net.Conn, error) {
	// The transport's own context for a dial outlives the request, so x.ctx is used instead.
	if x.ctx.Err() != nil {
		return nil, context.Cause(x.ctx)
	}
	tcp, err := x.client.Connection.Dial(x.ctx, x.client.Service, x.firstHop(address))
	if err != nil {
		return nil, connectionError(x.name(), err)
	}
	defer context.AfterFunc(x.ctx, func() { tcp.Close() })()
	conn, err := x.setUp(&watchedConn{Conn: tcp, bare: x.bare}, address)
	if err != nil {
		tcp.Close()
	}
	return conn, err
}

func (x *exchange) firstHop(requested string) string {
	if x.needsTunnel() {
		return address(x.proxy)
	}
	return requested
}

func (x *exchange) needsTunnel() bool { return x.proxy != nil && x.target.Scheme == "https" }

// setUp adds the layers that lie between TCP and the request.
func (x *exchange) setUp(conn net.Conn, address string) (_ net.Conn, err error) {
	x.watchdog.watch(conn)
	if x.proxy != nil && x.proxy.Scheme == "https" {
		if conn, err = x.handshake(conn, x.firstHop(address), false); err != nil {
			return nil, err
		}
	}
	if x.needsTunnel() {
		if err := x.openTunnel(conn, address); err != nil {
			return nil, err
		}
	}
	if x.target.Scheme == "https" && !x.bare {
		show := x.client.ShowCertificate
		return x.handshake(conn, address, show == nil || show(x.target))
	}
	return conn, nil
}

func (x *exchange) handshake(conn net.Conn, address string, showCertificate bool) (net.Conn, error) {
	config, err := x.client.Connection.TLS(x.client.Service, x.client.TLS)
	if err != nil {
		return nil, &Error{Host: x.name(), Err: err}
	}
	hostname, _, _ := net.SplitHostPort(address) // it has just been dialled
	config.ServerName, config.NextProtos = cmp.Or(config.ServerName, hostname), []string{"http/1.1"}
	if !showCertificate {
		config.Certificates, config.GetClientCertificate = nil, nil
	}
	secure := tls.Client(conn, config)
	x.watchdog.start(x.stallLimit(), "the TLS handshake")
	defer x.watchdog.stop()
	if err := secure.Handshake(); err != nil {
		return nil, connectionError(x.name(), err)
	}
	return secure, nil
}

// openTunnel asks the proxy to connect conn to address.
func (x *exchange) openTunnel(conn net.Conn, address string) error {
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Host: address}, Header: http.Header{"User-Agent": {x.client.UserAgent}}}
	if basic := URLCredentials(x.proxy); basic != "" {
		request.Header.Set("Proxy-Authorization", basic)
	}
	x.watchdog.start(x.stallLimit(), "the proxy's response")
	defer x.watchdog.stop()
	if err := request.Write(conn); err != nil {
		return connectionError(x.name(), err)
	}
	// Nothing follows the response until the client sends, so the buffer loses no bytes.
	headers := &io.LimitedReader{R: conn, N: maxHeaderBytes}
	for reader := bufio.NewReader(headers); ; {
		response, err := http.ReadResponse(reader, request) //nolint:bodyclose // the body is the tunnel
		switch {
		case err != nil && headers.N == 0:
			return &Error{Host: x.name(), Err: errLongHeaders}
		case err != nil:
			return x.readError(err)
		case response.StatusCode/100 == 2:
			return nil
		case response.StatusCode/100 != 1:
			refusal := StatusError(response)
			refusal.Host = "the proxy " + x.proxy.Host + ", asked for " + x.target.Host + ","
			return refusal
		}
	}
}
