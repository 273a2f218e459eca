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
		tokens.init(&settings.C8y{Tenant: settings.Broker{URL: "tls://mqtt.cloud.example:8883"}}, "")
		tokens.receive("71,head." + claims + ".signature")
		u, _ := url.Parse(address)
		if authorization, err := tokens.credentials(context.Background(), u, false); err != nil || (authorization != "") != want {
			t.Errorf("%s: got %q, %v", address, authorization, err)
		}
	}
}
