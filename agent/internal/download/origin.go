package download

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"sm-agent/agent/host"
	"sm-agent/agent/internal/web"
	"sm-agent/proto"
)

// origin is where a file comes from, with the settings and credentials to request it.
type origin struct {
	*Downloader
	file *proto.File
	url  *url.URL
}

func (d *Downloader) originOf(file *proto.File) (origin, error) {
	u, err := parseURL(file.URL)
	return origin{d, file, u}, err
}

func (o origin) isLocal() bool { return o.url.Scheme == "file" }

// send sends a request with the current settings.
func (o origin) send(ctx context.Context, r web.Request) (*http.Response, error) {
	s := o.current()
	client := web.Client{
		Connection: o.host.Connection, Service: host.Download, TLS: s.TLS, Proxy: s.Proxy, StallLimit: s.IdleTimeout,
		UserAgent: "sm-agent/" + o.host.Version, Credentials: o.credentials,
		ShowCertificate: func(u *url.URL) bool { return s.Host == "" || isHost(s.Host, u) },
	}
	if r.URL.User != nil && web.SameOrigin(r.URL, o.url) && o.moduleCredentials() != "" {
		r.Header = r.Header.Clone()
		if r.Header == nil {
			r.Header = http.Header{}
		}
		r.Header.Set("Authorization", o.moduleCredentials()) // otherwise the URL's credentials would be used
	}
	return client.Do(ctx, r)
}

// credentials returns the Authorization header for u, which may be a mirror, the
// signature, or the target of a redirect.
func (o origin) credentials(ctx context.Context, u *url.URL, refused bool) (string, error) {
	if given := cmp.Or(o.moduleCredentials(), web.URLCredentials(o.url)); given != "" && web.SameOrigin(u, o.url) {
		return given, nil
	}
	s := o.current()
	if set := authorization(s.Token, s.Username, s.Password); set != "" && isHost(s.Host, u) {
		return set, nil
	}
	for _, provide := range o.host.Logins {
		if header, err := provide(ctx, u, refused); header != "" || err != nil {
			return header, err
		}
	}
	return "", nil
}

func (o origin) moduleCredentials() string {
	return authorization(o.file.Bearer, o.file.Username, o.file.Password)
}

func authorization(bearer, username, password string) string {
	switch {
	case bearer != "":
		return "Bearer " + bearer
	case username != "" || password != "":
		return web.Basic(username, password)
	}
	return ""
}

// isHost reports whether download-host names u's server. The setting must ask for
// plain http, by a scheme or by a port other than 443. Otherwise the author of a
// request could have the credentials sent unencrypted.
func isHost(setting string, u *url.URL) bool {
	named, err := namedHost(setting)
	if err != nil {
		return false
	}
	if named.Scheme == "" {
		if named.Scheme = u.Scheme; named.Port() == "" || named.Port() == "443" {
			named.Scheme = "https"
		}
	}
	return web.SameOrigin(named, u)
}

func namedHost(setting string) (*url.URL, error) {
	if !strings.Contains(setting, "://") {
		setting = "//" + setting
	}
	return url.Parse(setting)
}

// statusError describes a response with the wrong status.
func (o origin) statusError(response *http.Response) error {
	err, u, setting := web.StatusError(response), response.Request.URL, o.current().Host
	if named, _ := namedHost(setting); err.Status == http.StatusUnauthorized && named != nil &&
		strings.EqualFold(named.Hostname(), u.Hostname()) && !isHost(setting, u) {
		return fmt.Errorf("%w; download-host is for another port or scheme than %s://%s", err, u.Scheme, u.Host)
	}
	return err
}
