package web

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"sm-agent/agent/host"
)

// The tests of this file and of exchange_test.go run in synctest bubbles. Their time
// is simulated, and they fail if a goroutine of the client is left behind.

// scripted is a Connection whose every connection is a pipe to serve.
type scripted struct {
	host.Default
	serve   func(conn net.Conn)
	servers *sync.WaitGroup
}

func (c scripted) Dial(context.Context, host.Service, string) (net.Conn, error) {
	near, far := net.Pipe()
	c.servers.Go(func() {
		defer far.Close()
		c.serve(far)
	})
	return near, nil
}

// scriptedClient has a stall limit of one minute. The test ends only once each server has.
func scriptedClient(t *testing.T, serve func(conn net.Conn)) *Client {
	servers := new(sync.WaitGroup)
	t.Cleanup(servers.Wait)
	return &Client{Connection: scripted{serve: serve, servers: servers}, Proxy: "none"}
}

// trickle reads what the client sends first, and sends start. Then it sends piece
// every 7 seconds, count times or until the client closes the connection.
func trickle(start, piece string, count int) func(net.Conn) {
	return func(conn net.Conn) {
		_, _ = conn.Read(make([]byte, 16<<10))
		_, err := fmt.Fprint(conn, start)
		for i := 0; i < count && err == nil; i++ {
			time.Sleep(7 * time.Second)
			_, err = fmt.Fprint(conn, piece)
		}
	}
}

const (
	okLine  = "HTTP/1.1 200 OK\r\n"
	chunked = okLine + "Transfer-Encoding: chunked\r\n\r\n"
)

func TestTricklingServerMeetsTheStallLimit(t *testing.T) {
	const plain, secure, proxy, tlsRecord = "http://h", "https://h", "http://p", "\x16\x03\x03\x10\x00"
	const continued, headers = "HTTP/1.1 100 Continue\r\n\r\n", "the response's headers"
	for name, c := range map[string]struct{ location, proxy, start, piece, awaited string }{
		"100 Continue":            {plain, "none", "", continued, headers},
		"102 Processing":          {plain, "none", "", "HTTP/1.1 102 Processing\r\n\r\n", headers},
		"large 103 Early Hints":   {plain, "none", "", "HTTP/1.1 103 Early Hints\r\nLink: " + strings.Repeat("x", 1000) + "\r\n\r\n", headers},
		"status line":             {plain, "none", "HTTP/1.1 200 ", "x", headers},
		"headers":                 {plain, "none", okLine, "X: y\r\n", headers},
		"headers through a proxy": {plain, proxy, okLine, "X: y\r\n", headers},
		"chunk size":              {plain, "none", chunked, "0", awaitedBody},
		"chunk extension":         {plain, "none", chunked + "1\r\nx\r\n1;", "x", awaitedBody},
		"trailers":                {plain, "none", chunked + "0\r\n", "X: y\r\n", awaitedBody},
		"TLS handshake":           {secure, "none", tlsRecord, "x", "the TLS handshake"},
		"TLS handshake of proxy":  {secure, "https://p", tlsRecord, "x", "the TLS handshake"},
		"CONNECT headers":         {secure, proxy, okLine, "X: y\r\n", "the proxy's response"},
		"CONNECT 100 Continue":    {secure, proxy, "", continued, "the proxy's response"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client, start := scriptedClient(t, trickle(c.start, c.piece, 1000)), time.Now()
				client.Proxy = c.proxy
				wantError(t, client, c.location, "stalled for 1m0s while waiting for "+c.awaited, true)
				if took := time.Since(start); took != time.Minute {
					t.Errorf("it failed after %v, want the stall limit", took)
				}
			})
		})
	}
}

func TestSlowBodyIsNotAStall(t *testing.T) {
	hundred := strings.Repeat("x", 100)
	for name, c := range map[string]struct {
		serve func(net.Conn)
		want  string
	}{
		"a byte at a time": {trickle(okLine+"Content-Length: 100\r\n\r\n", "x", 100), hundred},
		"one long chunk":   {trickle(chunked+"2710\r\n", hundred, 100), strings.Repeat(hundred, 100)},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				response, err := scriptedClient(t, c.serve).Do(t.Context(), Request{URL: &url.URL{Scheme: "http", Host: "h"}})
				if err != nil {
					t.Fatal(err)
				}
				defer response.Body.Close()
				// The long chunk is not followed by its end, so only the content is checked.
				got := make([]byte, len(c.want))
				if _, err := io.ReadFull(response.Body, got); err != nil || string(got) != c.want {
					t.Errorf("got %v, or the wrong content", err)
				}
			})
		})
	}
}

func TestSlowReaderIsNotAStall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := scriptedClient(t, trickle(okLine+"\r\n", "x", 2))
		response, err := client.Do(t.Context(), Request{URL: &url.URL{Scheme: "http", Host: "h"}})
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		time.Sleep(time.Hour)
		if got, err := io.ReadAll(response.Body); string(got) != "xx" || err != nil {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

func TestUploadStallsOnlyWhenTheServerStopsReading(t *testing.T) {
	upload := Request{Method: http.MethodPut, Body: make([]byte, 1<<20)}
	synctest.Test(t, func(t *testing.T) {
		wantBody(t, scriptedClient(t, func(conn net.Conn) {
			request, err := http.ReadRequest(bufio.NewReader(conn))
			for ; err == nil; time.Sleep(time.Second) {
				_, err = request.Body.Read(make([]byte, 1024))
			}
			fmt.Fprint(conn, okLine+"\r\nstored")
		}), "http://h", upload, "stored")

		_, err := ask(t.Context(), scriptedClient(t, func(net.Conn) { time.Sleep(time.Hour) }), "http://h", upload)
		if err == nil || err.Error() != "h: silent for 1m0s" {
			t.Errorf("got %v, want silence", err)
		}
	})
}

func TestHoldExtendsTheWaitForHeaders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := scriptedClient(t, func(conn net.Conn) {
			_, _ = http.ReadRequest(bufio.NewReader(conn))
			time.Sleep(5 * time.Minute)
			fmt.Fprint(conn, okLine+"\r\nlate")
		})
		wantBody(t, client, "http://h", Request{Hold: 5 * time.Minute}, "late")
		wantError(t, client, "http://h", "silent for 1m0s", true)
	})
}

func TestCancellationClosesAConnectionThatIsBeingSetUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		closed := make(chan time.Time, 1)
		client := scriptedClient(t, func(conn net.Conn) {
			_, _ = io.Copy(io.Discard, conn)
			closed <- time.Now()
		})
		cause, start := errors.New("paused"), time.Now()
		ctx, cancel := context.WithTimeoutCause(t.Context(), time.Second, cause)
		defer cancel()
		_, err := ask(ctx, client, "https://h", Request{})
		if open := (<-closed).Sub(start); !errors.Is(err, cause) || open != time.Second {
			t.Errorf("got %v, and the connection stayed open for %v", err, open)
		}
	})
}
