package c8y

import (
	"context"
	"encoding/base64"
	"errors"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"sm-agent/agent/internal/mqtt"
	"sm-agent/agent/internal/web"
	"sm-agent/agent/settings"
	"sm-agent/internal/jsonx"
	"sm-agent/internal/logx"
	"sm-agent/proto/smartrest"
)

const (
	// tokenLife is how long a token is used. A tenant may give it as little as five minutes.
	tokenLife = 2 * time.Minute
	// A bridge carries tokens at QoS 0, so the request is repeated after tokenRetry.
	tokenWait, tokenRetry = 20 * time.Second, 5 * time.Second
	// binaries is where a tenant keeps its files.
	binaries = "/inventory/binaries/"
)

// tokens gives the tenant's credentials to the tenant's own file host, and to no other.
type tokens struct {
	settings *settings.Settings
	topic    string
	session  atomic.Pointer[mqtt.Session]
	last     atomic.Pointer[token]
	arrived  mqtt.Signal
}

type token struct {
	text string
	at   time.Time
}

func (t *tokens) init(s *settings.Settings, prefix string) {
	t.settings, t.topic, t.arrived = s, prefix+topicAskToken, mqtt.NewSignal()
}

func (t *tokens) receive(message string) {
	for fields := range smartrest.Records(message) {
		if len(fields) == 2 && fields[0] == "71" && fields[1] != "" {
			t.last.Store(&token{fields[1], time.Now()})
			t.arrived.Raise()
		}
	}
}

// password returns the credentials of a connection that logs in by password, and so gets no token.
// Behind a bridge they need c8y-http, since nothing else names the tenant.
func (t *tokens) password() (username, password string) {
	s := &t.settings.C8y
	if s.Tenant.Username == "" || s.Bridge && s.HTTP == "" {
		return "", ""
	}
	if now := t.settings.Reread(); now != nil && now.C8y.Tenant.Username != "" && now.C8y.Tenant.URL == s.Tenant.URL && now.C8y.HTTP == s.HTTP {
		s = &now.C8y
	}
	return s.Tenant.Username, s.Tenant.Password
}

// credentials is a host.Login.
func (t *tokens) credentials(ctx context.Context, u *url.URL, refused bool) (string, error) {
	s := &t.settings.C8y
	mqttHost, httpHost := hostOf(s.Tenant.URL), hostOf(s.HTTP)
	var known bool
	if configured, err := url.Parse(s.HTTP); strings.EqualFold(httpHost, u.Hostname()) {
		if known = err == nil && web.SameOrigin(configured, u); !known {
			return "", nil
		}
	} else if u.Scheme != "https" && (s.HTTP != "" || !web.IsLoopback(u.Hostname())) {
		return "", nil
	} else if known = s.HTTP == "" && strings.EqualFold(mqttHost, u.Hostname()); !known && !strings.HasPrefix(u.Path, binaries) {
		return "", nil
	}

	if username, password := t.password(); username != "" {
		if id, _, hasID := strings.Cut(username, "/"); known || hasID && isAlias(u.Hostname(), id, httpHost, mqttHost) {
			return web.Basic(username, password), nil
		}
		return "", nil
	}
	bearer, err := t.get(ctx, refused)
	if err != nil && (known || refused) {
		return "", err
	} else if err != nil {
		logx.Warnf("%s: %v", name, err)
	} else if issuer, id := claimsOf(bearer); known || strings.EqualFold(issuer, u.Hostname()) || isAlias(u.Hostname(), id, issuer, httpHost, mqttHost) {
		return "Bearer " + bearer, nil
	}
	return "", nil
}

func hostOf(location string) string {
	u, err := url.Parse(location)
	if err != nil {
		return ""
	}
	return u.Hostname()
}

// isAlias reports whether a host name is the tenant's id in the domain of one of its hosts, as t100.example.com is
// for acme.example.com. Cumulocity writes that name into the URLs of files. Another tenant in the same domain has another id.
func isAlias(hostname, tenantID string, hosts ...string) bool {
	label, domain, _ := strings.Cut(hostname, ".")
	// A domain such as co.uk is open to anyone. A tenant with so short a domain has to name its host in c8y-http.
	if first, country, _ := strings.Cut(domain, "."); len(first) <= 3 && len(country) == 2 {
		return false
	}
	return tenantID != "" && strings.EqualFold(label, tenantID) && strings.Contains(domain, ".") && slices.ContainsFunc(hosts, func(host string) bool {
		_, parent, _ := strings.Cut(host, ".")
		return net.ParseIP(host) == nil && (strings.EqualFold(parent, domain) || strings.EqualFold(host, domain))
	})
}

// claimsOf returns the host and the tenant that a token names.
func claimsOf(bearer string) (issuer, tenantID string) {
	parts := strings.Split(bearer, ".")
	if len(parts) != 3 {
		return "", ""
	}
	text, _ := base64.RawURLEncoding.DecodeString(strings.TrimRight(parts[1], "=")) // Parse reports bad input
	claims, err := jsonx.Parse(text)
	if err != nil {
		return "", ""
	}
	return claims.Get("iss").Text(), claims.Get("ten").Text()
}

func (t *tokens) get(ctx context.Context, renew bool) (string, error) {
	old := t.last.Load()
	if old != nil && !renew && time.Since(old.at) < tokenLife {
		return old.text, nil
	}
	session := t.session.Load()
	if session == nil {
		return "", errors.New("there is no connection to Cumulocity to ask for a token")
	}
	none := errors.New("no token came from Cumulocity, which gives one only for a certificate; " +
		"if the bridge logs in by password, set c8y-http, c8y-username and c8y-password")
	ctx, cancel := context.WithTimeoutCause(ctx, tokenWait, none)
	defer cancel()
	for asked := (time.Time{}); t.last.Load() == old; {
		if time.Since(asked) >= tokenRetry {
			// This does not use ctx, because a cancelled publish ends the connection.
			if err := session.Publish(context.Background(), mqtt.Outgoing{Topic: t.topic, Body: mqtt.Text("")}); err != nil {
				return "", err
			}
			asked = time.Now()
		}
		select {
		case <-t.arrived:
		case <-time.After(time.Second): // another download may have taken the signal
		case <-ctx.Done():
			return "", context.Cause(ctx)
		}
	}
	return t.last.Load().text, nil
}
