package rig

import (
	"io"
	"net"
	"net/http"
)

// NewTunnelProxy starts an HTTP proxy that takes the credentials u:p. It leads a tunnel to the
// address that routes has for its HOST:PORT, and refuses any other.
func NewTunnelProxy(t T, routes map[string]string) *Web {
	return NewWeb(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Proxy-Authorization") != "Basic dTpw" {
			w.WriteHeader(http.StatusProxyAuthRequired)
			return
		} else if r.Method != http.MethodConnect || routes[r.Host] == "" {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		server, err := net.Dial("tcp", routes[r.Host])
		if err != nil {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		defer server.Close()
		client, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		defer client.Close()
		_, _ = io.WriteString(client, "HTTP/1.1 200 OK\r\n\r\n") // either end may hang up
		go func() {
			defer server.Close()
			_, _ = io.Copy(server, client)
		}()
		_, _ = io.Copy(client, server)
	})
}
