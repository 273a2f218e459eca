package fleet

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"sm-agent/agent/host"
	"sm-agent/agent/internal/web"
	"sm-agent/agent/settings"
	"sm-agent/proto"
	"sm-agent/proto/ddi"
)

const (
	// A request may stall for stallLimit, and take requestTimeout in all, beyond the time that a server may hold a poll.
	stallLimit, requestTimeout = 30 * time.Second, 15 * time.Minute
	// maxErrorBody is how much of an error's body is read. A longer one costs the connection.
	maxErrorBody = 4 << 10
)

// discover returns the tenant's URL at each server.
func (f *front) discover(ctx context.Context) (servers []*url.URL, err error) {
	for _, configured := range f.settings.URLs {
		endpoints, findErr := f.discovery.Endpoints(ctx, host.Fleet, configured)
		for _, endpoint := range endpoints {
			if u, err := url.Parse(strings.TrimRight(endpoint, "/")); err == nil {
				servers = append(servers, u)
			}
		}
		err = errors.Join(err, findErr)
	}
	if len(servers) == 0 {
		return nil, errors.Join(errors.New("no server was found"), err)
	}
	f.locked(func() { f.servers = servers })
	return servers, nil
}

// serversFor returns the servers, if u has the origin of one.
func (f *front) serversFor(ctx context.Context, u *url.URL) (servers []*url.URL) {
	if f.locked(func() { servers = f.servers }); servers == nil {
		servers, _ = f.discover(ctx) // a download can come before the first poll, which reports the error
	}
	if !slices.ContainsFunc(servers, func(s *url.URL) bool { return web.SameOrigin(s, u) }) {
		return nil
	}
	return servers
}

// checkURL keeps requests within the fleet. Leaving out the Authorization header
// would not be enough, since the provisioning token would follow a redirect.
func (f *front) checkURL(ctx context.Context, u *url.URL) error {
	if f.serversFor(ctx, u) == nil {
		return errors.New("it is not in fleet-url")
	}
	return nil
}

// onServer moves a link of the DDI to a server. It returns any other link unchanged.
func onServer(server *url.URL, link string) string {
	if _, rest, found := strings.Cut(link, ddi.Root); found {
		return server.String() + ddi.Root + rest
	}
	return link
}

// downloads lets the fleet's files come from any of its servers, with its CA, certificate and proxy.
type downloads struct{ f *front }

func (d downloads) Endpoints(ctx context.Context, service host.Service, configured string) ([]string, error) {
	endpoints, err := d.f.discovery.Endpoints(ctx, service, configured)
	if u, parseErr := url.Parse(configured); service == host.Download && parseErr == nil {
		for _, server := range d.f.serversFor(ctx, u) {
			if mirror := onServer(server, configured); !slices.Contains(endpoints, mirror) {
				endpoints = append(slices.Clip(endpoints), mirror)
			}
		}
	}
	return endpoints, err
}

// Route is a web.Router. The fleet's certificate goes only to the origins in fleet-url.
func (d downloads) Route(ctx context.Context, u *url.URL, c *web.Client) {
	if c.Service != host.Download || d.f.serversFor(ctx, u) == nil {
		return
	}
	var fleet settings.Fleet
	if d.f.locked(func() { fleet = d.f.settings }); fleet.Cert != "" {
		c.Service, c.TLS, c.ShowCertificate = host.Fleet, d.f.tlsFiles(), nil
	}
	if fleet.Proxy != "" && c.Proxy == "" {
		c.Service, c.TLS.CA, c.Proxy = host.Fleet, fleet.CA, fleet.Proxy
	}
}

func (d downloads) Dial(ctx context.Context, service host.Service, address string) (net.Conn, error) {
	return d.f.connection.Dial(ctx, service, address)
}

func (d downloads) TLS(service host.Service, files settings.TLS) (*tls.Config, error) {
	config, err := d.f.connection.TLS(service, files)
	if err != nil || service != host.Download || d.f.settings.CA == "" {
		return config, err
	}
	if config.RootCAs != nil {
		config.RootCAs = config.RootCAs.Clone()
	} else if config.RootCAs, err = x509.SystemCertPool(); err != nil {
		config.RootCAs = x509.NewCertPool()
	}
	pem, _ := os.ReadFile(d.f.settings.CA) // each poll reports the error, and other downloads must go on
	config.RootCAs.AppendCertsFromPEM(pem)
	return config, nil
}

// The resources below a device that hold an action.
const deploymentBase, confirmationBase, cancelAction = "deploymentBase", "confirmationBase", "cancelAction"

// request is one call of the server in use.
type request struct {
	method, url string
	header      http.Header
	body        []byte
	// hold is how long the server may keep it waiting.
	hold time.Duration
}

// deviceURL returns the URL of one of the device's resources. The server's links are not used for
// that, because a server behind a proxy often does not know its own address.
func (s *session) deviceURL(path string) string {
	return ddi.DeviceURL(s.server.String(), s.deviceID) + path
}

func (s *session) actionURL(resource string, action int64) string {
	return s.deviceURL(fmt.Sprintf("/%s/%d", resource, action))
}

// call returns the headers and body of a success. Any other status is a *web.Error, which comes with its headers.
func (s *session) call(ctx context.Context, r request) (http.Header, []byte, error) {
	u, err := s.server.Parse(r.url)
	if err != nil {
		return nil, nil, s.invalidResponse(errors.New("a link is not a URL"))
	}
	if r.header == nil {
		r.header = http.Header{}
	}
	if r.header.Set("Accept", "application/hal+json, application/json"); r.body != nil {
		r.header.Set("Content-Type", "application/json")
	}
	client := web.Client{
		Connection: s.connection, Service: host.Fleet, TLS: s.tlsFiles(), Proxy: s.settings.Proxy,
		Pool: &s.connections, StallLimit: stallLimit, UserAgent: "sm-agent/" + s.host.Version,
		CheckURL: s.checkURL, Credentials: s.credentials,
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout+r.hold)
	defer cancel()
	response, err := client.Do(ctx, web.Request{Method: r.method, URL: u, Header: r.header, Body: r.body, Hold: r.hold})
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		_, _ = io.CopyN(io.Discard, response.Body, maxErrorBody) // only to keep the connection
		return response.Header, nil, web.StatusError(response)
	} else if response.Request.Method != r.method {
		return nil, nil, s.invalidResponse(errors.New("it redirects a report to a page"))
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, proto.MaxRequestBytes+1))
	return response.Header, body, err
}

// send is call for a request that only needs to be accepted.
func (s *session) send(ctx context.Context, method, link string, body []byte) error {
	_, _, err := s.call(ctx, request{method: method, url: link, body: body})
	return err
}

func (s *session) invalidResponse(err error) error {
	return &web.Error{Host: s.server.Host, Err: fmt.Errorf("its response is not DDI: %w", err)}
}

// hasStatus reports whether err is a response with one of the statuses.
func hasStatus(err error, statuses ...int) bool {
	e, ok := errors.AsType[*web.Error](err)
	return ok && slices.Contains(statuses, e.Status)
}

// gone reports whether err says that an action has ended on the server.
func gone(err error) bool { return hasStatus(err, http.StatusNotFound, http.StatusGone) }

// unacceptable reports whether err says that the server will never accept the same body.
func unacceptable(err error) bool {
	return hasStatus(err, http.StatusBadRequest, http.StatusRequestEntityTooLarge, http.StatusUnprocessableEntity)
}

// retryAfter returns the pause that the server has asked for in err, or 0.
func retryAfter(err error) time.Duration {
	if e, ok := errors.AsType[*web.Error](err); ok {
		return e.RetryAfter
	}
	return 0
}

// overloaded reports whether err says that the server is reachable, and wants fewer requests.
func overloaded(err error) bool {
	return retryAfter(err) > 0 || hasStatus(err, http.StatusTooManyRequests)
}
