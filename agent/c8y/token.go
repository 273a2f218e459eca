package c8y

import (
	"context"
	"encoding/base64"
	"errors"
	"net/url"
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
	settings *settings.C8y
	topic    string
	session  atomic.Pointer[mqtt.Session]
	last     atomic.Pointer[token]
	arrived  mqtt.Signal
}

type token struct {
	text string
	at   time.Time
}

func (t *tokens) init(s *settings.C8y, prefix string) {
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

// credentials is a host.Login.
func (t *tokens) credentials(ctx context.Context, u *url.URL, refused bool) (string, error) {
	s := t.settings
	known := false
	if configured, err := url.Parse(s.HTTP); s.HTTP != "" {
		if known = err == nil && web.SameOrigin(configured, u); !known {
			return "", nil
		}
	} else if u.Scheme != "https" && !web.IsLoopback(u.Hostname()) {
		return "", nil
	} else if tenant, err := url.Parse(s.Tenant.URL); err == nil {
		known = strings.EqualFold(tenant.Hostname(), u.Hostname())
	}

	switch password := !s.Bridge && s.Tenant.Username != ""; {
	case password && known: // a connection with a password gets no token
		return web.Basic(s.Tenant.Username, s.Tenant.Password), nil
	case password, !known && !strings.HasPrefix(u.Path, binaries):
		return "", nil
	}
	bearer, err := t.get(ctx, refused)
	if err != nil && (known || refused) {
		return "", err
	} else if err != nil {
		logx.Warnf("%s: %v", name, err)
	} else if known || issuedFor(bearer, u.Hostname()) {
		return "Bearer " + bearer, nil
	}
	return "", nil
}

// issuedFor reports whether a token's claims name a host: the tenant's own, or its
// alias by tenant id. Another tenant in the same domain is neither.
func issuedFor(bearer, hostname string) bool {
	parts := strings.Split(bearer, ".")
	if len(parts) != 3 {
		return false
	}
	text, _ := base64.RawURLEncoding.DecodeString(strings.TrimRight(parts[1], "=")) // Parse reports bad input
	claims, err := jsonx.Parse(text)
	if err != nil {
		return false
	}
	issuer, id := claims.Get("iss").Text(), claims.Get("ten").Text()
	_, domain, _ := strings.Cut(issuer, ".")
	return strings.EqualFold(issuer, hostname) || id != "" && strings.Contains(domain, ".") && strings.EqualFold(id+"."+domain, hostname)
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
	none := errors.New("no token came from Cumulocity; it gives one only to a device that connects with a certificate")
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
