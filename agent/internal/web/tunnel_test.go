package web

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"sm-agent/agent/host"
)

// network is in memory. Its proxy takes the credentials u:p, and its server can be reached only if direct is set.
type network struct {
	host.Default
	direct bool
	steps  *[]string
}

func (n network) Dial(_ context.Context, _ host.Service, address string) (net.Conn, error) {
	*n.steps = append(*n.steps, address)
	near, far := net.Pipe()
	if address != "proxy:1" && !n.direct {
		return nil, errors.New("unreachable")
	}
	go func() {
		defer far.Close()
		if r, err := http.ReadRequest(bufio.NewReader(far)); err != nil {
			return
		} else if r.Method == http.MethodConnect && r.Host == "cloud.test:8883" && r.Header.Get("Proxy-Authorization") == Basic("u", "p") {
			fmt.Fprint(far, "HTTP/1.1 200 OK\r\n\r\n")
		} else {
			fmt.Fprint(far, "HTTP/1.1 407 secret\r\n\r\n")
		}
	}()
	return near, nil
}

func TestTunnel(t *testing.T) {
	const good, bad, refused = "http://u:p@proxy:1", "http://u:secret@proxy:1", "the proxy proxy:1, asked for cloud.test:8883, answered 407"
	for name, c := range map[string]struct {
		setting, variable, exempt string
		direct                    bool
		steps, failure            string
	}{
		"by the setting":             {good, bad, "*", false, "proxy:1", ""},
		"by the variable":            {"", good, "", false, "proxy:1", ""},
		"exempt":                     {"", good, "cloud.test", true, "cloud.test:8883", ""},
		"turned off":                 {"none", good, "", true, "cloud.test:8883", ""},
		"a setting is not bypassed":  {bad, "", "", true, "proxy:1", refused},
		"a variable is":              {"", bad, "", true, "proxy:1 cloud.test:8883", ""},
		"so is one that is not HTTP": {"", "socks5://proxy:1", "", true, "cloud.test:8883", ""},
		"neither way works":          {"", bad, "", false, "proxy:1 cloud.test:8883", refused},
		"the proxy is down":          {"http://u:secret@down:1", "", "", false, "down:1", "through the proxy down:1: unreachable"},
	} {
		t.Run(name, func(t *testing.T) {
			for key, value := range map[string]string{"https_proxy": c.variable, "no_proxy": c.exempt, "HTTPS_PROXY": "", "NO_PROXY": ""} {
				t.Setenv(key, value)
			}
			var steps []string
			client := Client{Connection: network{direct: c.direct, steps: &steps}, Service: host.Cumulocity, Proxy: c.setting}
			conn, err := client.Tunnel(t.Context(), "cloud.test:8883", nil)
			if text := fmt.Sprint(err); (err != nil) != (c.failure != "") || !strings.Contains(text, c.failure) || strings.Contains(text, "secret") {
				t.Errorf("got %v, want %q", err, c.failure)
			}
			if got := strings.Join(steps, " "); got != c.steps {
				t.Errorf("dialled %s, want %s", got, c.steps)
			}
			if err == nil {
				conn.Close()
				if _, err := conn.Write([]byte("x")); err == nil {
					t.Error("a failed write is not reported")
				}
			}
		})
	}
}

func TestDownloadProxyHasExceptions(t *testing.T) {
	for _, c := range []struct {
		exempt, hostname string
		proxied          bool
	}{{"", "a.test", true}, {"", "127.0.0.1", false}, {"", "localhost", false}, {"a.test", "cdn.a.test", false}, {"<-loopback>", "localhost", true}} {
		client := Client{Service: host.Download, Proxy: "http://proxy:1"}
		getenv := func(name string) string { return map[string]string{"no_proxy": c.exempt}[name] }
		if proxy, err := client.proxyFor(&url.URL{Scheme: "https", Host: c.hostname}, getenv); err != nil || (proxy != nil) != c.proxied {
			t.Errorf("%+v: got %v, %v", c, proxy, err)
		}
	}
}

func TestProxyOfTheVariablesIsBypassedIfItBreaksTheHandshake(t *testing.T) {
	for key, value := range map[string]string{"https_proxy": "http://u:p@proxy:1", "no_proxy": "", "HTTPS_PROXY": "", "NO_PROXY": ""} {
		t.Setenv(key, value)
	}
	for _, hangs := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			var steps []string
			client := Client{Connection: network{direct: true, steps: &steps}, Service: host.Cumulocity}
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			conn, err := client.Tunnel(ctx, "cloud.test:8883", func(ctx context.Context, conn net.Conn) (net.Conn, error) {
				if len(steps) > 1 {
					return conn, ctx.Err()
				} else if conn.Close(); hangs {
					<-ctx.Done()
				}
				return nil, errors.New("intercepted")
			})
			if got := strings.Join(steps, " "); err != nil || got != "proxy:1 cloud.test:8883" {
				t.Fatalf("dialled %s: %v", got, err)
			}
			conn.Close()
		})
	}
}
