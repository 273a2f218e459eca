package web

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/url"
	"os"
	"time"
)

// maxHeaderBytes bounds all that comes before the body.
const maxHeaderBytes = 64 << 10

// link is the connection for one request. It ends with its context.
type link struct {
	ctx   context.Context
	name  string   // of the other end, for errors
	conn  net.Conn // the top layer
	close func()
	// forwarder is the proxy that is sent the request itself, if any.
	forwarder *url.URL
	allowance int64 // how many more bytes may be read
	readErr   error // of the connection, as against one of the protocol
}

// connect reaches the server of target, through a proxy if there is one.
func (c *Client) connect(ctx context.Context, target *url.URL) (*link, error) {
	proxy, err := proxyFor(c.Proxy, target, os.Getenv)
	if err != nil {
		return nil, &Error{Host: target.Host, Err: err}
	}
	l := &link{ctx: ctx, name: target.Host}
	if proxy != nil {
		l.name += " through the proxy " + proxy.Host
	}
	conn, err := c.Connection.Dial(ctx, c.Service, address(cmp.Or(proxy, target)))
	if err != nil {
		return nil, failure(ctx, l.name, err)
	}
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	l.conn, l.close = idleConn{conn, cmp.Or(c.IdleTimeout, defaultIdleTimeout)}, func() { stop(); conn.Close() }

	if proxy != nil && proxy.Scheme == "https" {
		err = c.secure(l, proxy, false)
	}
	if target.Scheme == "http" {
		l.forwarder = proxy
	} else {
		if err == nil && proxy != nil {
			err = l.tunnel(proxy, target, c.UserAgent)
		}
		if err == nil {
			err = c.secure(l, target, c.ShowCertificate == nil || c.ShowCertificate(target))
		}
	}
	if err != nil {
		l.close()
		return nil, err
	}
	return l, nil
}

// secure lays TLS over the link.
func (c *Client) secure(l *link, peer *url.URL, showCertificate bool) error {
	config, err := c.Connection.TLS(c.Service, c.TLS)
	if err != nil {
		return &Error{Host: l.name, Err: err}
	}
	config.ServerName, config.NextProtos = cmp.Or(config.ServerName, peer.Hostname()), []string{"http/1.1"}
	if !showCertificate {
		config.Certificates, config.GetClientCertificate = nil, nil
	}
	conn := tls.Client(l.conn, config)
	if err := conn.Handshake(); err != nil {
		return failure(l.ctx, l.name, err)
	}
	l.conn = conn
	return nil
}

// tunnel asks a proxy to pass the link on to target.
func (l *link) tunnel(proxy, target *url.URL, userAgent string) error {
	request := &http.Request{
		Method: http.MethodConnect, URL: &url.URL{Host: address(target)},
		Header: http.Header{"User-Agent": {userAgent}},
	}
	setProxyLogin(request, proxy)
	response, err := l.roundTrip(request) //nolint:bodyclose // what follows is the tunnel
	if err != nil || response.StatusCode/100 == 2 {
		return err
	}
	refusal := StatusError(response)
	refusal.Host = "the proxy " + proxy.Host + ", asked for " + target.Host + ","
	return refusal
}

func setProxyLogin(request *http.Request, proxy *url.URL) {
	if login := UserLogin(proxy); login != "" {
		request.Header.Set("Proxy-Authorization", login)
	}
}

// roundTrip writes a request, and reads the headers of its final response.
func (l *link) roundTrip(request *http.Request) (*http.Response, error) {
	write := request.Write
	if l.forwarder != nil {
		setProxyLogin(request, l.forwarder)
		write = request.WriteProxy
	}
	// A server that refuses early stops reading, and its answer says more than the failed write.
	writeErr := write(l.conn)
	if _, silent := errors.AsType[silence](writeErr); silent {
		return nil, failure(l.ctx, l.name, writeErr)
	}
	l.allowance = maxHeaderBytes
	for reader := bufio.NewReader(l); ; {
		response, err := http.ReadResponse(reader, request)
		if err != nil && l.allowance == 0 {
			return nil, &Error{Host: l.name, Err: fmt.Errorf("the headers of its answer are longer than %d KiB", maxHeaderBytes>>10)}
		} else if err != nil {
			return nil, l.readFailure()
		}
		if response.StatusCode/100 != 1 {
			l.allowance = math.MaxInt64
			return response, nil
		}
	}
}

func (l *link) Read(p []byte) (int, error) {
	if l.allowance == 0 {
		return 0, io.ErrUnexpectedEOF
	}
	n, err := l.conn.Read(p[:min(int64(len(p)), l.allowance)])
	l.allowance, l.readErr = l.allowance-int64(n), cmp.Or(l.readErr, err)
	return n, err
}

// readFailure does without the parser's own error. That quotes the answer, which
// may echo the request.
func (l *link) readFailure() error {
	return failure(l.ctx, l.name, cmp.Or(l.readErr, errors.New("its answer is not valid HTTP")))
}

// body closes the connection, where http's own body would first read to the end.
type body struct {
	link    *link
	content io.Reader
}

func (b *body) Read(p []byte) (int, error) {
	n, err := b.content.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // only a bare EOF is a clean end
		err = b.link.readFailure()
	}
	return n, err
}

func (b *body) Close() error {
	b.link.close()
	return nil
}

// idleConn allows a slow peer, and notices a dead one. It lies under TLS, so
// that part of a record counts as a sign of life.
type idleConn struct {
	net.Conn
	limit time.Duration
}

// silence is the error of a peer that did nothing for that long.
type silence time.Duration

func (s silence) Error() string { return "silent for " + time.Duration(s).String() }

func (c idleConn) Read(p []byte) (int, error) {
	_ = c.SetReadDeadline(time.Now().Add(c.limit)) // if it is closed, the read says so
	n, err := c.Conn.Read(p)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = silence(c.limit)
	}
	return n, err
}

func (c idleConn) Write(p []byte) (int, error) {
	for done := 0; ; {
		_ = c.SetWriteDeadline(time.Now().Add(c.limit)) // if it is closed, the write says so
		n, err := c.Conn.Write(p[done:])
		if done += n; !errors.Is(err, os.ErrDeadlineExceeded) {
			return done, err
		} else if n == 0 {
			return done, silence(c.limit)
		}
	}
}
