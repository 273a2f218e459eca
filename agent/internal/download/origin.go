package download

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"

	"sm-agent/agent/host"
	"sm-agent/agent/internal/web"
	"sm-agent/agent/settings"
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
	s := o.reread()
	client := web.Client{
		Connection: o.host.Connection, Service: host.Download, TLS: s.TLS, Proxy: s.Proxy, StallLimit: s.IdleTimeout,
		UserAgent:       "sm-agent/" + o.host.Version,
		Credentials:     o.credentials,
		ShowCertificate: func(u *url.URL) bool { return s.Host == "" || isHost(s.Host, u) },
	}
	header := http.Header{"Accept": {accept(r.URL)}}
	maps.Copy(header, r.Header)
	if r.Header = header; r.URL.User != nil && web.SameOrigin(r.URL, o.url) && o.moduleCredentials() != "" {
		r.Header.Set("Authorization", o.moduleCredentials()) // otherwise the URL's credentials would be used
	}
	return client.Do(ctx, r)
}

// accept returns the Accept header. GitHub's API sends a release asset only to a client that accepts nothing else,
// and JSON about it to any other. Elsewhere that could bring a 406.
func accept(u *url.URL) string {
	if strings.Contains(u.Path, "/releases/assets/") {
		return "application/octet-stream"
	}
	return "application/octet-stream, */*;q=0.8"
}

// reread returns the current settings, with the proxy and the credentials that are now on disk.
func (d *Downloader) reread() settings.Download {
	s := d.current()
	if now := d.host.Settings.Reread(); now != nil {
		s.Proxy, s.Host = now.Download.Proxy, now.Download.Host
		s.Username, s.Password, s.Token = now.Download.Username, now.Download.Password, now.Download.Token
	}
	return s
}

// credentials returns the Authorization header for u, which may be a mirror, the
// signature, or the target of a redirect.
func (o origin) credentials(ctx context.Context, u *url.URL, refused bool) (string, error) {
	if given := cmp.Or(o.moduleCredentials(), web.URLCredentials(o.url)); given != "" && web.SameOrigin(u, o.url) {
		return given, nil
	}
	s := o.reread()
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
