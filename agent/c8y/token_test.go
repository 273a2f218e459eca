package c8y

import (
	"context"
	"encoding/base64"
	"net/url"
	"testing"

	"sm-agent/agent/settings"
)

func TestWhoGetsTheToken(t *testing.T) {
	claims := base64.RawURLEncoding.EncodeToString([]byte(`{"iss":"acme.cloud.example","ten":"t100"}`))
	for address, want := range map[string]bool{
		"https://mqtt.cloud.example/file":                         true,
		"https://ACME.cloud.example/inventory/binaries/1":         true,
		"https://t100.cloud.example/inventory/binaries/1":         true,
		"http://acme.cloud.example/inventory/binaries/1":          false,
		"https://t101.cloud.example/inventory/binaries/1":         false,
		"https://acme.cloud.example.example/inventory/binaries/1": false,
		"https://acme.cloud.example@example/inventory/binaries/1": false,
	} {
		var tokens tokens
		tokens.init(&settings.Settings{C8y: settings.C8y{Tenant: settings.Broker{URL: "tls://mqtt.cloud.example:8883"}}}, "")
		tokens.receive("71,head." + claims + ".signature")
		u, _ := url.Parse(address)
		if authorization, err := tokens.credentials(context.Background(), u, false); err != nil || (authorization != "") != want {
			t.Errorf("%s: got %q, %v", address, authorization, err)
		}
	}
}

func TestWhoGetsThePassword(t *testing.T) {
	login := settings.Broker{Username: "t100/device", Password: "p"}
	direct := login
	direct.URL = "tls://acme.cloud.example:8883"
	for way, s := range map[string]settings.C8y{
		"directly":        {Tenant: direct},
		"behind a bridge": {Bridge: true, Tenant: login, HTTP: "https://acme.cloud.example"},
	} {
		for address, want := range map[string]bool{
			"https://acme.cloud.example/file":                       true,
			"https://T100.cloud.example/inventory/binaries/1":       true,
			"http://t100.cloud.example/inventory/binaries/1":        false,
			"http://acme.cloud.example/inventory/binaries/1":        false,
			"https://t1000.cloud.example/inventory/binaries/1":      false,
			"https://t100.example/inventory/binaries/1":             false,
			"https://t100.other.example/inventory/binaries/1":       false,
			"https://t100.other.cloud.example/inventory/binaries/1": false,
		} {
			var tokens tokens
			tokens.init(&settings.Settings{C8y: s}, "")
			u, _ := url.Parse(address)
			if authorization, err := tokens.credentials(t.Context(), u, false); err != nil || (authorization != "") != want {
				t.Errorf("%s, %s: got %q, %v", way, address, authorization, err)
			}
		}
	}
}

func TestTenantsIDUnderAPublicSuffixIsNoAlias(t *testing.T) {
	if isAlias("t123.co.uk", "t123", "acme.co.uk") || !isAlias("t123.example.co.uk", "t123", "acme.example.co.uk") {
		t.Error("the id must count only below a domain that the tenant's operator owns")
	}
}
