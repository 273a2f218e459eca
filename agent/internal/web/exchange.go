package web

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"os"
	"sync/atomic"
	"time"
)

const (
	// maxHeaderBytes bounds all that comes before the body, including 1xx responses.
	maxHeaderBytes = 64 << 10
	// A long poll that fails within earlyFailure was not held, so its connection was already dead.
	earlyFailure = 10 * time.Second
)

var errLongHeaders = fmt.Errorf("the headers of its response are longer than %d KiB", maxHeaderBytes>>10)

// Pool keeps connections open between requests, for as long as the server does.
// It serves one request at a time, from clients that have the same settings. A
// request through a Pool may reach the server twice. The zero value is ready to use.
type Pool struct {
	transport *http.Transport
}

// Close closes the connections that are kept.
func (p *Pool) Close() {
	if p.transport != nil {
		p.transport.CloseIdleConnections()
	}
}

// get returns the pool's transport. For a nil Pool it returns one that keeps no connection.
func (p *Pool) get() *http.Transport {
	if p == nil {
		return newTransport(false)
	}
	if p.transport == nil {
		p.transport = newTransport(true)
	}
	return p.transport
}

// exchangeKey is the context key by which the transport's hooks find their exchange.
type exchangeKey struct{}

func exchangeOf(ctx context.Context) *exchange { return ctx.Value(exchangeKey{}).(*exchange) }

func newTransport(keepAlive bool) *http.Transport {
	dial := func(ctx context.Context, _, address string) (net.Conn, error) { return exchangeOf(ctx).dial(address) }
	return &http.Transport{
		DialContext:    dial,
		DialTLSContext: dial,
		Proxy: func(r *http.Request) (*url.URL, error) {
			if r.URL.Scheme == "https" {
				return nil, nil // dial opens the tunnel
			}
			return exchangeOf(r.Context()).proxy, nil
		},
		DisableKeepAlives:      !keepAlive,
		DisableCompression:     true,
		MaxIdleConns:           2, // a server, and one that it redirects to
		MaxIdleConnsPerHost:    1,
		MaxResponseHeaderBytes: maxHeaderBytes,
	}
}

// roundTrip sends a request to its URL. A server or a router may drop a kept
// connection unnoticed, so a request that gets no response on one is repeated on a new one.
func (c *Client) roundTrip(request *http.Request, hold time.Duration) (*http.Response, error) {
	proxy, err := c.proxyFor(request.URL, os.Getenv)
	if err != nil {
		return nil, &Error{Host: request.URL.Host, Err: err}
	}
	keepSpelling(request.URL, proxy != nil && request.URL.Scheme == "http")
	start := time.Now()
	x := &exchange{client: c, target: request.URL, proxy: proxy, hold: hold}
	response, err := x.run(request)
	// A long poll that is cut later is not repeated, because the caller learns from it how long a poll can last.
	if err != nil && x.reused && !x.answered.Load() && (hold == 0 || time.Since(start) < earlyFailure) {
		x = &exchange{client: c, target: request.URL, proxy: proxy, hold: hold}
		return x.run(request)
	}
	return response, err
}

// exchange is one request and its response, on one connection.
type exchange struct {
	client        *Client
	target, proxy *url.URL // proxy may be nil
	hold          time.Duration
	// bare means that only the tunnel is wanted, with no TLS or HTTP inside.
	bare bool

	// ctx ends with the caller's context, when the watchdog fires, or when the exchange is closed.
	ctx      context.Context
	cancel   context.CancelCauseFunc
	caller   context.Context
	watchdog watchdog

	// started says that the transport has accepted the request, and reused that it chose a kept connection.
	started, reused bool
	// answered says that the first byte of a response has arrived.
	answered atomic.Bool
}

func (x *exchange) stallLimit() time.Duration { return cmp.Or(x.client.StallLimit, defaultStallLimit) }

// name says in errors who is at the other end.
func (x *exchange) name() string {
	if x.proxy != nil {
		return x.target.Host + " through the proxy " + x.proxy.Host
	}
	return x.target.Host
}

// run sends the request, and returns once the headers of the final response have arrived.
func (x *exchange) run(request *http.Request) (*http.Response, error) {
	x.caller = request.Context()
	x.ctx, x.cancel = context.WithCancelCause(x.caller)
	x.watchdog.cancel = x.cancel
	request = request.WithContext(httptrace.WithClientTrace(context.WithValue(x.ctx, exchangeKey{}, x), x.trace()))
	if request.GetBody != nil {
		request.Body, _ = request.GetBody() // it only wraps a slice
	}
	response, err := x.client.Pool.get().RoundTrip(request)
	x.watchdog.stop()
	if err == nil {
		response.Body = &body{x, response.Body}
		return response, nil
	}
	defer x.cancel(nil)
	// The transport has no error value for its header limit.
	if received, _ := x.watchdog.traffic(); x.ctx.Err() == nil && x.answered.Load() && received >= maxHeaderBytes {
		return nil, &Error{Host: x.name(), Err: errLongHeaders}
	}
	return nil, x.explain(err)
}

func (x *exchange) trace() *httptrace.ClientTrace {
	return &httptrace.ClientTrace{
		GetConn: func(string) {
			if x.started {
				// The transport wants to repeat the request. Client.roundTrip makes that decision.
				x.cancel(ErrClosedEarly)
			}
			x.started = true
		},
		GotConn: func(info httptrace.GotConnInfo) {
			x.reused = info.Reused
			x.watchdog.watch(info.Conn)
			x.watchdog.start(x.stallLimit()+x.hold, "the response's headers")
		},
		GotFirstResponseByte: func() { x.answered.Store(true) },
	}
}

// explain turns an error of the transport or of a body into one that is safe to log.
func (x *exchange) explain(err error) error {
	switch safe, isSafe := errors.AsType[*Error](err); {
	case x.caller.Err() != nil:
		return context.Cause(x.caller)
	case x.ctx.Err() != nil:
		return connectionError(x.name(), context.Cause(x.ctx))
	case isSafe:
		return safe
	case !x.started:
		return &Error{Host: x.name(), Err: err} // a header is not valid; the error names only its key
	case x.answered.Load():
		return x.readError(err)
	}
	return connectionError(x.name(), err)
}

// readError leaves out the errors of the HTTP parser. They quote the response, which may echo the request.
func (x *exchange) readError(err error) error {
	if _, isNetwork := errors.AsType[*net.OpError](err); !isNetwork && !isEOF(err) {
		_, readErr := x.watchdog.traffic()
		err = cmp.Or(readErr, errors.New("its response is not valid HTTP"))
	}
	return connectionError(x.name(), err)
}

// body applies the stall limit only during a Read, so a caller may read as slowly as it likes.
type body struct {
	exchange *exchange
	content  io.ReadCloser
}

func (b *body) Read(p []byte) (int, error) {
	x := b.exchange
	x.watchdog.start(x.stallLimit(), awaitedBody)
	n, err := b.content.Read(p)
	x.watchdog.stop()
	// Closing the connection can look like the end of a body that has no length.
	if err != nil && (err != io.EOF || x.ctx.Err() != nil) { //nolint:errorlint // only a bare EOF is a clean end
		err = x.explain(err)
	}
	return n, err
}

func (b *body) Close() error {
	defer b.exchange.cancel(nil)
	return b.content.Close()
}
