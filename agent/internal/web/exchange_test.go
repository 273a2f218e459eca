package web

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"sm-agent/agent/host"
	"sm-agent/agent/settings"
)

// answerOnce returns a server that answers the first request of each connection with
// the connection's number and the request's body. After the second request it calls drop.
func answerOnce(drop func(net.Conn)) func(net.Conn) {
	var connections atomic.Int32
	return func(conn net.Conn) {
		number, reader := connections.Add(1), bufio.NewReader(conn)
		for first := true; ; first = false {
			request, err := http.ReadRequest(reader)
			if err != nil {
				return
			}
			body, _ := io.ReadAll(request.Body)
			if !first {
				drop(conn)
				return
			}
			fmt.Fprintf(conn, okLine+"Content-Length: %d\r\n\r\n%d%s", 1+len(body), number, body)
		}
	}
}

func pooledClient(t *testing.T, serve func(net.Conn)) *Client {
	client := scriptedClient(t, serve)
	client.Pool = new(Pool)
	t.Cleanup(client.Pool.Close)
	return client
}

func TestWithoutAPoolNoConnectionStaysOpen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := scriptedClient(t, answerOnce(func(net.Conn) { t.Error("a connection was used again") }))
		wantBody(t, client, "http://h", Request{}, "1")
		wantBody(t, client, "http://h", Request{}, "2")
	})
}

func TestRequestOnADeadConnectionIsRepeated(t *testing.T) {
	for name, drop := range map[string]func(net.Conn){
		"closed": func(net.Conn) {},
		"silent": func(conn net.Conn) { _, _ = io.Copy(io.Discard, conn) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				client := pooledClient(t, answerOnce(drop))
				wantBody(t, client, "http://h", Request{}, "1")
				wantBody(t, client, "http://h", Request{}, "2")
				wantBody(t, client, "http://h", Request{Method: http.MethodPost, Body: []byte("{}")}, "3{}")
			})
		})
	}
}

func TestLongPollIsRepeatedOnlyIfItFailsEarly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		poll := Request{Hold: 5 * time.Minute}
		client := pooledClient(t, answerOnce(func(net.Conn) {}))
		wantBody(t, client, "http://h", poll, "1")
		wantBody(t, client, "http://h", poll, "2")

		client = pooledClient(t, answerOnce(func(net.Conn) { time.Sleep(2 * time.Minute) }))
		wantBody(t, client, "http://h", poll, "1")
		if got, err := ask(t.Context(), client, "http://h", poll); !errors.Is(err, ErrClosedEarly) {
			t.Errorf("got %q, %v; want the caller to learn of the cut", got, err)
		}
	})
}

// counting counts how often the TLS settings are read.
type counting struct {
	trusting
	reads *atomic.Int32
}

func (c counting) TLS(service host.Service, files settings.TLS) (*tls.Config, error) {
	c.reads.Add(1)
	return c.trusting.TLS(service, files)
}

func TestCertificatesAreReadForEachNewConnection(t *testing.T) {
	server, reads := serveTLS(t, echo), new(atomic.Int32)
	client := &Client{Connection: counting{trusting{server: server}, reads}, Proxy: "none", Pool: new(Pool)}
	defer client.Pool.Close()
	for connection := range int32(2) {
		for range 3 {
			wantBody(t, client, server.URL, Request{}, "GET auth= body= certificates=1")
		}
		if got := reads.Load(); got != connection+1 {
			t.Errorf("%d reads for %d connections", got, connection+1)
		}
		server.CloseClientConnections()
	}
}
