package rig

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"time"
)

// Web is a web server that records what it is asked.
type Web struct {
	// URL has no path. Host is its HOST:PORT.
	URL, Host  string
	visits     journal[Visit]
	handshakes atomic.Int32
}

// Visit is one request.
type Visit struct {
	Method, Path string
	Header       http.Header
	At           time.Time
	// Certified says that the client showed a certificate.
	Certified bool
}

// NewWeb starts a server of plain HTTP.
func NewWeb(t T, handler http.HandlerFunc) *Web { return newWeb(t, handler, nil) }

// NewSecureWeb starts a server of HTTPS. Clients must have a certificate from
// clientCA, if that is not nil, and are asked for one anyway.
func NewSecureWeb(t T, own KeyPair, clientCA *CA, handler http.HandlerFunc) *Web {
	t.Helper()
	pair, err := tls.LoadX509KeyPair(own.CertFile, own.KeyFile)
	Check(t, err)
	config := &tls.Config{Certificates: []tls.Certificate{pair}, ClientAuth: tls.RequestClientCert}
	if clientCA != nil {
		config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
		config.ClientCAs.AppendCertsFromPEM([]byte(ReadFile(t, clientCA.File)))
	}
	return newWeb(t, handler, config)
}

func newWeb(t T, handler http.HandlerFunc, config *tls.Config) *Web {
	web := &Web{}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		web.visits.add(Visit{r.Method, r.URL.Path, r.Header, time.Now(), r.TLS != nil && len(r.TLS.PeerCertificates) > 0})
		handler(w, r)
	}))
	if server.TLS, server.Config.ErrorLog = config, log.New(io.Discard, "", 0); config != nil {
		config.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
			web.handshakes.Add(1)
			return nil, nil
		}
		server.StartTLS()
	} else {
		server.Start()
	}
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	web.URL, web.Host = server.URL, server.Listener.Addr().String()
	return web
}

// Handshakes returns how many TLS handshakes clients have begun.
func (w *Web) Handshakes() int { return int(w.handshakes.Load()) }

// Visits returns the requests so far.
func (w *Web) Visits() []Visit { return w.visits.all() }

// Asked returns Visits as tests compare them: "HEAD /a, GET /a, bytes=5- /a".
func (w *Web) Asked() string {
	var all []string
	for _, v := range w.Visits() {
		all = append(all, cmp.Or(v.Header.Get("Range"), v.Method)+" "+v.Path)
	}
	return strings.Join(all, ", ")
}

// Fields are further members of a module, such as sha256.
type Fields map[string]any

// DownloadRequest returns an update that installs the module "a", of type "pkg", from a URL.
func DownloadRequest(id int, url string, more Fields) string {
	module := Fields{"name": "a", "action": "install", "url": url}
	maps.Copy(module, more)
	text, _ := json.Marshal(module) // the tests give only what encodes
	return fmt.Sprintf(`{"id":%d,"updateList":[{"type":"pkg","modules":[%s]}]}`, id, text)
}

// Download asks for DownloadRequest.
func (d *Device) Download(id int, url string, more Fields) Response {
	d.t.Helper()
	return d.Ask(Update, id, DownloadRequest(id, url, more))
}
