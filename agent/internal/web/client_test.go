package web

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"sm-agent/agent/host"
	"sm-agent/agent/settings"
)

// trusting accepts the certificate that all of httptest's servers have.
type trusting struct {
	host.Default
	server *httptest.Server
}

func (c trusting) TLS(host.Service, settings.TLS) (*tls.Config, error) {
	config := c.server.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
	config.Certificates = c.server.TLS.Certificates
	return config, nil
}

func newClient() *Client { return &Client{Connection: host.Default{}, Proxy: "none"} }

func serve(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server
}

func serveTLS(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.TLS, server.Config.ErrorLog = &tls.Config{ClientAuth: tls.RequestClientCert}, log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	return server
}

// serveRaw answers with what write sends, and then closes the connection.
func serveRaw(t *testing.T, write func(conn net.Conn, r *http.Request)) string {
	return serve(t, func(w http.ResponseWriter, r *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			write(conn, r)
		}
	}).URL
}

// echo redirects to the query's "to", or else tells what it was sent.
func echo(w http.ResponseWriter, r *http.Request) {
	if to := r.URL.Query().Get("to"); to != "" {
		status := http.StatusFound
		_, _ = fmt.Sscan(r.URL.Query().Get("status"), &status)
		http.Redirect(w, r, to, status)
		return
	}
	body, _ := io.ReadAll(r.Body)
	fmt.Fprintf(w, "%s auth=%s body=%s", r.Method, r.Header.Get("Authorization"), body)
	fmt.Fprint(w, r.Referer()) // it would show the query of the URL before
	if r.TLS != nil {
		fmt.Fprintf(w, " certificates=%d", len(r.TLS.PeerCertificates))
	}
}

func via(first, second string) string { return first + "/?to=" + url.QueryEscape(second) }

func ask(ctx context.Context, c *Client, location string, r Request) (string, error) {
	r.URL, _ = url.Parse(location)
	response, err := c.Do(ctx, r)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return "", StatusError(response)
	}
	body, err := io.ReadAll(response.Body)
	return string(body), err
}

func wantBody(t *testing.T, c *Client, location string, r Request, want string) {
	t.Helper()
	if got, err := ask(t.Context(), c, location, r); got != want || err != nil {
		t.Errorf("%s: got %q, %v; want %q", location, got, err, want)
	}
}

func wantError(t *testing.T, c *Client, location, want string, temporary bool) {
	t.Helper()
	_, err := ask(t.Context(), c, location, Request{})
	e, ok := errors.AsType[*Error](err)
	if !ok || !strings.Contains(e.Error(), want) || e.Temporary != temporary || strings.Contains(e.Error(), "secret") {
		t.Errorf("got %#v (%v); want %q, temporary %v, and no secret", err, err, want, temporary)
	}
}

func TestCredentialsStayAtTheirOrigin(t *testing.T) {
	own, other := serve(t, echo).URL, serve(t, echo).URL
	r := Request{Method: http.MethodPut, Header: http.Header{"Authorization": {"Token t"}}, Body: []byte("{}")}
	wantBody(t, newClient(), own+"/a b?c d", r, "PUT auth=Token t body={}")
	wantBody(t, newClient(), via(own, own), r, "PUT auth=Token t body={}")
	wantBody(t, newClient(), via(own, other), r, "PUT auth= body={}")
	wantBody(t, newClient(), via(own, via(other, own)), r, "PUT auth=Token t body={}")
	wantBody(t, newClient(), via(own, own)+"&status=303", r, "GET auth=Token t body=")
	wantBody(t, newClient(), via(own, via(own, own)+"&status=307"), r, "PUT auth=Token t body={}")
	wantBody(t, newClient(), via(own, via(own, own)+"&status=307")+"&status=303", r, "GET auth=Token t body=")

	named := strings.Replace(own, "//", "//u:p@", 1)
	wantBody(t, newClient(), via(named, own), Request{}, "GET auth=Basic dTpw body=")
	wantBody(t, newClient(), via(named, other), Request{}, "GET auth= body=")
}

func TestCredentialsAreRenewedOnce(t *testing.T) {
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "fresh" {
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
	c, renewed, asked := newClient(), "fresh", 0
	c.Credentials = func(_ context.Context, _ *url.URL, refused bool) (string, error) {
		if asked++; refused {
			return renewed, nil
		}
		return "stale", nil
	}
	wantBody(t, c, server.URL, Request{}, "")
	renewed = "also stale"
	wantError(t, c, server.URL, "answered 401 Unauthorized", false)
	if asked != 4 {
		t.Errorf("asked %d times for two requests, want 4", asked)
	}
}

func TestHeaderValues(t *testing.T) {
	server, c, token := serve(t, echo), newClient(), "Bearer t\n"
	c.Credentials = func(context.Context, *url.URL, bool) (string, error) { return token, nil }
	wantBody(t, c, server.URL, Request{}, "GET auth=Bearer t body=")
	token = "Bearer secret\r\nX: y"
	wantError(t, c, server.URL, "Authorization", false)
}

func TestCheckURLSeesEachRedirect(t *testing.T) {
	own := serve(t, echo).URL
	other := serve(t, func(http.ResponseWriter, *http.Request) { t.Error("the refused server got a request") }).URL
	c := newClient()
	c.CheckURL = func(_ context.Context, u *url.URL) error {
		if !strings.HasSuffix(own, u.Host) {
			return errors.New("not allowed")
		}
		return nil
	}
	wantError(t, c, via(own, other), "not allowed", false)
	wantError(t, c, via(own, strings.Replace(other, "//", "//u@", 1)), "not allowed", false)
}

func TestCompressedBodyIsLeftAsItIs(t *testing.T) {
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		fmt.Fprint(w, r.Header.Get("Accept-Encoding"))
	})
	wantBody(t, newClient(), server.URL, Request{}, "identity")
}

func TestEarlyRefusalOfALargeBody(t *testing.T) {
	location := serveRaw(t, func(conn net.Conn, _ *http.Request) { fmt.Fprint(conn, "HTTP/1.1 413 Too Large\r\n\r\n") })
	large := Request{Method: http.MethodPut, Body: make([]byte, 4<<20)}
	for range 20 {
		_, err := ask(t.Context(), newClient(), location, large)
		if e, ok := errors.AsType[*Error](err); !ok || e.Status != http.StatusRequestEntityTooLarge {
			t.Fatalf("got %v, want the server's status", err)
		}
	}
}

func TestTLS(t *testing.T) {
	own, other, plain := serveTLS(t, echo), serveTLS(t, echo), serve(t, echo)
	wantError(t, newClient(), own.URL, "certificate", false)
	c := newClient()
	c.Connection = trusting{server: own}
	c.ShowCertificate = func(u *url.URL) bool { return strings.HasSuffix(own.URL, u.Host) }
	wantBody(t, c, own.URL, Request{}, "GET auth= body= certificates=1")
	wantBody(t, c, via(own.URL, other.URL), Request{}, "GET auth= body= certificates=0")
	wantError(t, c, strings.Replace(plain.URL, "http", "https", 1), "TLS", false)
	wantError(t, c, via(own.URL, plain.URL), "from https to plain http", false)
	c.Credentials = func(context.Context, *url.URL, bool) (string, error) { return "secret", nil }
	wantBody(t, c, via(own.URL, plain.URL), Request{Verified: true}, "GET auth= body=")
}

func TestOddResponses(t *testing.T) {
	const ok = "HTTP/1.1 200 OK\r\n"
	for _, c := range []struct {
		response, want string
		temporary      bool
	}{
		{"", "closed early", true},
		{ok + "Content-Length: 9\r\n\r\nshort", "closed early", true},
		{ok + "Transfer-Encoding: chunked\r\n\r\n5\r\nshort\r\n", "closed early", true},
		{ok + "Transfer-Encoding: chunked\r\n\r\nsecret\r\n", "not valid HTTP", true},
		{"GET /?secret HTTP/1.1\r\n\r\n", "not valid HTTP", true},
		{"HTTP/1.1 404 secret\r\n\r\n", "answered 404 Not Found", false},
		{"HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 502 secret\r\n\r\n", "answered 502", true},
		{ok + strings.Repeat("X: y\r\n", 20_000), "longer than 64 KiB", false},
		{strings.Repeat("HTTP/1.1 100 Continue\r\n\r\n", 5000), "longer than 64 KiB", false},
		{"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: secret\r\n\r\n", "answered 101", false},
		{"HTTP/1.1 302 Found\r\n\r\n", "answered 302", false},
		{"HTTP/1.1 302 Found\r\nLocation: /?secret\r\n\r\n", "more than 10 redirects", false},
		{"HTTP/1.1 302 Found\r\nLocation: file:///secret\r\n\r\n", "not http://", false},
		{"HTTP/1.1 302 Found\r\nLocation: /%zz?secret\r\n\r\n", "not a URL", false},
	} {
		location := serveRaw(t, func(conn net.Conn, _ *http.Request) { fmt.Fprint(conn, c.response) })
		wantError(t, newClient(), strings.Replace(location, "//", "//u:secret@", 1)+"/secret?secret", c.want, c.temporary)
	}
}

func TestSilenceAndCancellation(t *testing.T) {
	for _, start := range []string{"", "HTTP/1.1 200 OK\r\n\r\nsome"} {
		location := serveRaw(t, func(conn net.Conn, _ *http.Request) {
			fmt.Fprint(conn, start)
			_, _ = io.Copy(io.Discard, conn)
		})
		c := newClient()
		c.StallLimit = 50 * time.Millisecond
		wantError(t, c, location, "silent for 50ms", true)

		cause := errors.New("paused")
		ctx, cancel := context.WithTimeoutCause(t.Context(), 50*time.Millisecond, cause)
		if _, err := ask(ctx, newClient(), location, Request{}); !errors.Is(err, cause) {
			t.Errorf("got %v, want the context's cause", err)
		}
		cancel()
	}
}

func TestTunnelThroughATLSProxy(t *testing.T) {
	target := serveTLS(t, echo)
	proxy := serveTLS(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Proxy-Authorization") != Basic("u", "p") || r.Header.Get("Authorization") != "" || len(r.TLS.PeerCertificates) > 0 {
			w.WriteHeader(http.StatusProxyAuthRequired)
			return
		}
		far, _ := net.Dial("tcp", target.Listener.Addr().String())
		defer far.Close()
		near, _, _ := http.NewResponseController(w).Hijack()
		defer near.Close()
		fmt.Fprint(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(far, near) }()
		_, _ = io.Copy(near, far)
	})
	c := &Client{Connection: trusting{server: target}, Proxy: strings.Replace(proxy.URL, "//", "//u:p@", 1)}
	wantBody(t, c, target.URL, Request{Header: http.Header{"Authorization": {"t"}}}, "GET auth=t body= certificates=1")
	c.Proxy = strings.Replace(proxy.URL, "//", "//u:secret@", 1)
	wantError(t, c, target.URL, "answered 407", false)
}

// piped is a Connection whose server reads one request, sends a fixed response, and closes.
type piped struct {
	host.Default
	response string
}

func (c piped) Dial(context.Context, host.Service, string) (net.Conn, error) {
	near, far := net.Pipe()
	go func() {
		defer far.Close()
		_, _ = http.ReadRequest(bufio.NewReader(far))
		fmt.Fprint(far, c.response)
	}()
	return near, nil
}

func FuzzResponse(f *testing.F) {
	f.Add("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n")
	f.Add("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.0 503 secret\r\nContent-Length: 1\r\n\r\n")
	f.Add("HTTP/1.1 302 Found\r\nLocation: /%zz\r\n\r\n")
	f.Fuzz(func(t *testing.T, response string) {
		_, err := ask(t.Context(), &Client{Connection: piped{response: response}, Proxy: "none"}, "http://h", Request{})
		if e, ok := errors.AsType[*Error](err); err != nil && (!ok || e.Err != nil && strings.Contains(e.Err.Error(), `"`)) {
			t.Errorf("%v is not an Error, or quotes the response", err)
		}
	})
}
