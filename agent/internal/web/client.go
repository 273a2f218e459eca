// Package web is a small HTTP/1.1 client: one request for each connection. It
// exists because http.Transport would add a large part to the binary.
//
// A login reaches only the scheme, host and port that it is for. No error holds
// a password, a token, a path or a query.
package web

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"sm-agent/agent/host"
	"sm-agent/agent/settings"
)

const (
	maxRedirects       = 10
	defaultIdleTimeout = time.Minute
)

// Client says how to reach the servers of one service. It holds no state, so
// it may be copied, and used by several goroutines.
type Client struct {
	Connection host.Connection
	Service    host.Service
	TLS        settings.TLS
	// ShowCertificate says which servers may see the client certificate. If it
	// is nil, all may. A proxy never does.
	ShowCertificate func(*url.URL) bool
	// Proxy is a URL, "none", or empty for the usual variables.
	Proxy string
	// IdleTimeout bounds each read and write. The default is a minute.
	IdleTimeout time.Duration
	UserAgent   string
	// Login, if set, gives the Authorization header for a URL that has no other,
	// or "". It is asked anew after a redirect. After a 401 it is asked once more,
	// with refused set, and the request is repeated if the answer is different.
	Login func(ctx context.Context, u *url.URL, refused bool) (string, error)
}

// Request is what to ask of a server.
type Request struct {
	// Method is GET if it is empty.
	Method string
	// URL may hold a basic login.
	URL *url.URL
	// Header may be nil. Its Authorization and Cookie go only to URL's origin.
	Header http.Header
	Body   []byte
	// Verified says that the caller can tell a forged answer. Only then is a
	// redirect from https to http followed.
	Verified bool
}

// Do sends a request, and follows redirects. Any status is an answer; see
// StatusError. The caller must close the body, which need not be read first.
// The response's Request.URL is the URL that answered.
//
// Errors, those of the body too, are of type *Error, or else the cause of ctx's end.
func (c *Client) Do(ctx context.Context, r Request) (*http.Response, error) {
	first, header := r.URL, make(http.Header)
	if r.Header != nil {
		header = r.Header.Clone()
	}
	if login := UserLogin(first); login != "" && header.Get("Authorization") == "" {
		header.Set("Authorization", login)
	}
	downgraded := false
	for range maxRedirects + 1 {
		if r.URL.Scheme != "http" && r.URL.Scheme != "https" || r.URL.Hostname() == "" {
			return nil, &Error{Host: first.Host, Err: errors.New("the URL, or a redirect from it, is not http:// or https:// and a host")}
		}
		if r.Header = header.Clone(); !SameOrigin(first, r.URL) {
			r.Header.Del("Authorization")
			r.Header.Del("Cookie")
		}
		response, err := c.withLogin(ctx, r, downgraded)
		if err != nil || !isRedirect(response) {
			return response, err
		}
		response.Body.Close()
		next, err := r.URL.Parse(response.Header.Get("Location"))
		if err != nil {
			return nil, &Error{Host: r.URL.Host, Err: errors.New("it redirects to something that is not a URL")}
		}
		if r.URL.Scheme == "https" && next.Scheme == "http" {
			if downgraded = true; !r.Verified {
				return nil, &Error{Host: r.URL.Host, Err: fmt.Errorf("it redirects from https to plain http at %s", next.Host)}
			}
		}
		// After a 301 or a 302 browsers turn a POST into a GET. That would lose a report unnoticed.
		if response.StatusCode == http.StatusSeeOther && r.Method != http.MethodHead {
			r.Method, r.Body = http.MethodGet, nil
			header.Del("Content-Type")
		}
		r.URL = next
	}
	return nil, &Error{Host: first.Host, Err: fmt.Errorf("more than %d redirects", maxRedirects)}
}

func isRedirect(response *http.Response) bool {
	switch response.StatusCode {
	case http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		return response.Header.Get("Location") != ""
	}
	return false
}

// withLogin sends the request to one URL, a second time if its login is renewed.
func (c *Client) withLogin(ctx context.Context, r Request, downgraded bool) (*http.Response, error) {
	if login := cmp.Or(r.Header.Get("Authorization"), UserLogin(r.URL)); login != "" || c.Login == nil || downgraded {
		return c.exchange(ctx, r, login)
	}
	login, err := c.Login(ctx, r.URL, false)
	if err != nil {
		return nil, failure(ctx, r.URL.Host, fmt.Errorf("no login: %w", err))
	}
	response, err := c.exchange(ctx, r, login)
	if err != nil || response.StatusCode != http.StatusUnauthorized {
		return response, err
	}
	renewed, err := c.Login(ctx, r.URL, true)
	if err == nil && (renewed == "" || renewed == login) {
		return response, nil
	}
	response.Body.Close()
	if err != nil {
		return nil, failure(ctx, r.URL.Host, fmt.Errorf("no new login after a 401: %w", err))
	}
	return c.exchange(ctx, r, renewed)
}

// exchange makes one connection, for one request.
func (c *Client) exchange(ctx context.Context, r Request, login string) (*http.Response, error) {
	target := *r.URL
	target.User, target.RawQuery = nil, strings.ReplaceAll(target.RawQuery, " ", "%20")
	request := &http.Request{Method: cmp.Or(r.Method, http.MethodGet), URL: &target, Header: r.Header.Clone(), Close: true}
	if len(r.Body) > 0 {
		request.Body, request.ContentLength = io.NopCloser(bytes.NewReader(r.Body)), int64(len(r.Body))
	}
	if login != "" {
		request.Header.Set("Authorization", login)
	}
	request.Header.Set("User-Agent", c.UserAgent)
	request.Header.Set("Accept-Encoding", "identity")

	link, err := c.connect(ctx, &target)
	if err != nil {
		return nil, err
	}
	response, err := link.roundTrip(request)
	if err != nil {
		link.close()
		return nil, err
	}
	response.Body = &body{link, response.Body}
	return response, nil
}

// Basic returns the Authorization header for a name and a password.
func Basic(username, password string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(username+":"+password))
}

// UserLogin returns the Authorization header for the login in a URL, or "".
func UserLogin(u *url.URL) string {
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
