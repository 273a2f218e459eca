// Package web makes HTTP/1.1 requests with net/http, and adds the agent's rules:
//
//   - Credentials reach only the scheme, host and port that they are for.
//   - A request that makes no progress fails, however long it may take in all.
//   - No error holds a password, a token, a path or a query.
//
// The files are:
//
//	client.go     redirects and credentials
//	exchange.go   one request to one URL, and the pool of connections
//	dial.go       new connections: TLS and proxy tunnels
//	proxy.go      which proxy a URL takes
//	tunnel.go     connections through a proxy for other protocols
//	url.go        paths that are sent as they were written
//	watchdog.go   the stall limit
package web

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"sm-agent/agent/host"
	"sm-agent/agent/settings"
)

const (
	maxRedirects      = 10
	defaultStallLimit = time.Minute
)

// Client says how to reach the servers of one service. It may be copied.
type Client struct {
	Connection host.Connection
	Service    host.Service
	TLS        settings.TLS
	// ShowCertificate says which servers may see the client certificate. If it
	// is nil, all may. A proxy never sees it.
	ShowCertificate func(*url.URL) bool
	// Proxy is a URL, "none", or empty for the usual variables.
	Proxy string
	// Pool keeps connections open between requests. If it is nil, each request has a connection of its own.
	Pool *Pool
	// StallLimit is how long a request may make no progress. The default is a minute.
	StallLimit time.Duration
	UserAgent  string
	// CheckURL, if set, can refuse a URL before anything is sent to it. It is also asked after each redirect.
	CheckURL func(context.Context, *url.URL) error
	// Credentials, if set, gives the Authorization header for a URL that has no other,
	// or "". It is asked again after a redirect. After a 401 it is asked once more,
	// with refused set, and the request is repeated if the header is different.
	Credentials host.Login
}

// Router is a host.Connection that has a certificate or a proxy of its own for some servers.
type Router interface {
	// Route may change the client for one request to u. It is asked again after a redirect.
	Route(ctx context.Context, u *url.URL, c *Client)
}

// Request is what to ask of a server.
type Request struct {
	// Method is GET if it is empty.
	Method string
	// URL may hold a user name and a password.
	URL *url.URL
	// Header may be nil. Its Authorization and Cookie go only to URL's origin.
	Header http.Header
	Body   []byte
	// Hold is how long the server may delay its response on purpose, as in a long poll.
	Hold time.Duration
	// Verified says that the caller can detect a forged response. Only then is a
	// redirect from https to http followed.
	Verified bool
}

// Do sends a request, and follows redirects. It returns a response of any status;
// see StatusError. The caller must close the body, and need not read it first.
// The response's Request.URL is the URL that answered.
//
// Each error, including those of the body, is an *Error or the cause of ctx's end.
func (c *Client) Do(ctx context.Context, r Request) (*http.Response, error) {
	first := (&http.Request{Method: cmp.Or(r.Method, http.MethodGet), URL: r.URL, Header: http.Header{}}).WithContext(ctx)
	maps.Copy(first.Header, r.Header)
	if basic := URLCredentials(r.URL); basic != "" && first.Header.Get("Authorization") == "" {
		first.Header.Set("Authorization", basic)
	}
	if len(r.Body) > 0 {
		first.ContentLength = int64(len(r.Body))
		first.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(r.Body)), nil }
	}
	call := &call{client: c, hold: r.Hold, verified: r.Verified}
	response, err := (&http.Client{Transport: call, CheckRedirect: call.checkRedirect}).Do(first)
	if err == nil {
		return response, nil
	}
	// http.Client wraps each error in one that quotes the URL.
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	} else if safe, ok := errors.AsType[*Error](err); ok {
		return nil, safe
	}
	// The only error that http.Client adds by itself is for a Location that it cannot parse.
	return nil, &Error{Host: call.host, Err: errors.New("it redirects to something that is not a URL")}
}

// call is one call of Do. It is the http.RoundTripper for the first URL and for each redirect.
type call struct {
	client   *Client
	hold     time.Duration
	verified bool

	// host is that of the latest URL.
	host string
	// downgraded says that a redirect has led from https to http.
	downgraded bool
}

// checkRedirect decides whether next is sent, and replaces http.Client's choice of its method and headers.
func (c *call) checkRedirect(next *http.Request, via []*http.Request) error {
	first, previous := via[0], via[len(via)-1]
	if len(via) > maxRedirects {
		return &Error{Host: first.URL.Host, Err: fmt.Errorf("more than %d redirects", maxRedirects)}
	}
	if target, err := redirectTarget(previous.URL, next.Response.Header.Get("Location")); err == nil {
		next.URL = target
	}
	if previous.URL.Scheme == "https" && next.URL.Scheme == "http" {
		if !c.verified {
			return &Error{Host: previous.URL.Host, Err: fmt.Errorf("it redirects from https to plain http at %s", next.URL.Host)}
		}
		c.downgraded = true
	}
	// http.Client would add a Referer with the query, and send credentials to other ports and to subdomains.
	next.Header = first.Header.Clone()
	if !SameOrigin(first.URL, next.URL) {
		next.Header.Del("Authorization")
		next.Header.Del("Cookie")
	}
	// It would also turn a POST into a GET after a 301 or a 302, which would lose a report unnoticed.
	if next.Response.StatusCode != http.StatusSeeOther {
		next.Method, next.GetBody, next.ContentLength = previous.Method, previous.GetBody, previous.ContentLength
	}
	if next.Method != first.Method {
		next.Header.Del("Content-Type")
	}
	return nil
}

// RoundTrip sends a request to one URL with that URL's credentials. It sends it
// a second time if the server refuses them and they can be renewed.
func (c *call) RoundTrip(request *http.Request) (*http.Response, error) {
	ctx, u, credentials := request.Context(), request.URL, c.client.Credentials
	if u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, &Error{Host: cmp.Or(c.host, u.Host), Err: errors.New("the URL, or a redirect from it, is not http:// or https:// and a host")}
	}
	c.host = u.Host
	if check := c.client.CheckURL; check != nil {
		if err := check(ctx, u); err != nil {
			return nil, &Error{Host: u.Host, Err: err}
		}
	}
	// http.Client has already moved a user name and password from the URL into this header.
	if given := request.Header.Get("Authorization"); given != "" || credentials == nil || c.downgraded {
		return c.send(request, given)
	}
	authorization, err := credentials(ctx, u, false)
	if err != nil {
		return nil, connectionError(u.Host, fmt.Errorf("no credentials: %w", err))
	}
	response, err := c.send(request, authorization)
	if err != nil || response.StatusCode != http.StatusUnauthorized {
		return response, err
	}
	renewed, err := credentials(ctx, u, true)
	if err == nil && (renewed == "" || renewed == authorization) {
		return response, nil
	}
	response.Body.Close()
	if err != nil {
		return nil, connectionError(u.Host, fmt.Errorf("no new credentials after a 401: %w", err))
	}
	return c.send(request, renewed)
}

// send adds the headers that every request has, and sends the request.
func (c *call) send(original *http.Request, authorization string) (*http.Response, error) {
	request := original.Clone(original.Context())
	request.URL.User = nil
	if authorization != "" {
		request.Header.Set("Authorization", authorization)
	}
	request.Header.Set("User-Agent", c.client.UserAgent)
	request.Header.Set("Accept-Encoding", "identity")
	for _, values := range request.Header {
		for i := range values {
			values[i] = strings.TrimSpace(values[i]) // a token that was read from a file often ends in a newline
		}
	}
	client := *c.client
	if router, ok := client.Connection.(Router); ok {
		router.Route(request.Context(), request.URL, &client)
	}
	return client.roundTrip(request, c.hold)
}

// Basic returns the Authorization header for a name and a password.
func Basic(username, password string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(username+":"+password))
}

// URLCredentials returns the Authorization header for the user name and password in a URL, or "".
func URLCredentials(u *url.URL) string {
	if u.User == nil {
		return ""
	}
	password, _ := u.User.Password()
	return Basic(u.User.Username(), password)
}

// SameOrigin reports whether two URLs have the same scheme, host and port.
func SameOrigin(a, b *url.URL) bool {
	return a.Scheme == b.Scheme && strings.EqualFold(address(a), address(b))
}

func address(u *url.URL) string { return net.JoinHostPort(u.Hostname(), port(u)) }

func port(u *url.URL) string {
	if u.Scheme == "https" {
		return cmp.Or(u.Port(), "443")
	}
	return cmp.Or(u.Port(), "80")
}
