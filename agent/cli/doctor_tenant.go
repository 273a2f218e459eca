package cli

import (
	"context"
	"time"

	"sm-agent/agent/host"
	"sm-agent/agent/internal/mqtt"
)

// checkTenant does not log in, since Cumulocity would drop the service's connection.
func (in *invocation) checkTenant(ctx context.Context) []finding {
	const check = "cumulocity"
	tenant := in.settings.C8y.Tenant
	if tenant.URL == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 20*time.Second)
	defer cancel()
	link := mqtt.Link{Host: in.newHost(nil), Service: host.Cumulocity, Broker: tenant}
	if err := link.Reach(ctx); err != nil {
		return []finding{{check, checkWarning, err.Error(), "correct c8y, c8y-ca or c8y-proxy; the service may have other proxy variables than this shell"}}
	}
	return []finding{{check, checkOK, tenant.URL + " can be reached", ""}}
}
