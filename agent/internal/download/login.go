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

// origin is where a file comes from, and the means to ask for it.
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

// ask sends a request with the settings of this moment.
func (o origin) ask(ctx context.Context, r web.Request) (*http.Response, error) {
	s := o.current()
	client := web.Client{
		Connection: o.host.Connection, Service: host.Download, TLS: s.TLS, Proxy: s.Proxy, StallLimit: s.IdleTimeout,
		UserAgent: "sm-agent/" + o.host.Version, Credentials: o.login,
		ShowCertificate: func(u *url.URL) bool { return s.Host == "" || isHost(s.Host, u) },
	}
	if r.URL.User != nil && web.SameOrigin(r.URL, o.url) && o.moduleLogin() != "" {
		r.Header = r.Header.Clone()
		if r.Header == nil {
			r.Header = http.Header{}
		}
		r.Header.Set("Authorization", o.moduleLogin()) // or the URL's own would come first
	}
	return client.Do(ctx, r)
}

// login returns the Authorization header for u, which may be a mirror, the
// signature, or the target of a redirect.
func (o origin) login(ctx context.Context, u *url.URL, refused bool) (string, error) {
	if own := cmp.Or(o.moduleLogin(), web.URLCredentials(o.url)); own != "" && web.SameOrigin(u, o.url) {
		return own, nil
	}
	s := o.current()
	if set := authorization(s.Token, s.Username, s.Password); set != "" && isHost(s.Host, u) {
		return set, nil
	}
	for _, login := range o.host.Logins {
		if header, err := login(ctx, u, refused); header != "" || err != nil {
			return header, err
		}
	}
	return "", nil
}

func (o origin) moduleLogin() string {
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

// isHost reports whether download-host names u's server. Plain http needs to be
// asked for, by a scheme or by a port other than 443, or else whoever writes a
// request could have the login sent in the clear.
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

// refusal describes an answer with the wrong status.
func (o origin) refusal(response *http.Response) error {
	err, u, setting := web.StatusError(response), response.Request.URL, o.current().Host
	if named, _ := namedHost(setting); err.Status == http.StatusUnauthorized && named != nil &&
		strings.EqualFold(named.Hostname(), u.Hostname()) && !isHost(setting, u) {
		return fmt.Errorf("%w; download-host is for another port or scheme than %s://%s", err, u.Scheme, u.Host)
	}
	return err
}
