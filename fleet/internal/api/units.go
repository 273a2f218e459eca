package api

import (
	"context"

	"sm-agent/fleet/internal/core"
)

type banPath struct {
	OEM     int64 `path:"oemId"`
	Service int64 `path:"serviceId"`
}

// units has the calls about what an OEM owns.
func (r *routes) units() {
	f := r.fleet
	query(r, "GET /units", "List units", f.Units)
	create(r, "POST /units", "Add a unit ahead of its device", f.AddUnit)
	one(r, "GET /units/{id}", "Show a unit", f.Unit)
	command(r, "PUT /units/{id}", "Set a unit's business user, schedule and zone",
		func(ctx context.Context, a core.Actor, in *byIDWith[core.UnitSettings]) error {
			return f.SetUnit(ctx, a, in.ID, in.Body)
		})
	onOne(r, "DELETE /units/{id}", "Forget a unit", f.DeleteUnit)
	onOne(r, "POST /units/{id}/approve", "Approve or unblock a unit", f.ApproveUnit)
	onOne(r, "POST /units/{id}/block", "Block a unit", f.BlockUnit)
	one(r, "POST /units/{id}/token", "Issue a unit a new token", f.IssueUnitToken)
	onOne(r, "DELETE /units/{id}/token", "Revoke a unit's token, so that it can enrol again", f.RevokeUnitToken)
	one(r, "GET /units/{id}/inventory", "Show a unit's software", f.Inventory)
	query(r, "GET /provisioning-tokens", "List provisioning tokens", f.ProvisioningTokens)
	create(r, "POST /provisioning-tokens", "Add a provisioning token", f.AddProvisioningToken)
	onOne(r, "DELETE /provisioning-tokens/{id}", "Revoke a provisioning token", f.DeleteProvisioningToken)

	query(r, "GET /claims", "List claims", f.Claims)
	create(r, "POST /claims", "Add a claim to a unit", f.AddClaim)
	one(r, "GET /claims/{id}", "Show a claim", f.Claim)
	onOne(r, "DELETE /claims/{id}", "Delete a claim", f.DeleteClaim)

	query(r, "GET /business-users", "List business users", f.BusinessUsers)
	saveBusinessUser := func(ctx context.Context, a core.Actor, id int64, b core.BusinessUser) (core.BusinessUser, error) {
		b.ID = id
		return f.SaveBusinessUser(ctx, a, b)
	}
	saves(r, "/business-users", "a business user", saveBusinessUser)
	onOne(r, "DELETE /business-users/{id}", "Delete a business user", f.DeleteBusinessUser)

	query(r, "GET /schedules", "List schedules", f.Schedules)
	saves(r, "/schedules", "a schedule", func(ctx context.Context, a core.Actor, id int64, s core.Schedule) (core.Schedule, error) {
		s.ID = id
		return f.SaveSchedule(ctx, a, s)
	})
	onOne(r, "DELETE /schedules/{id}", "Delete a schedule", f.DeleteSchedule)

	query(r, "GET /blacklist", "List the services that an OEM does not allow", f.Blacklist)
	create(r, "POST /blacklist", "Put a service on the blacklist", f.AddBan)
	command(r, "DELETE /blacklist/{oemId}/{serviceId}", "Take a service off the blacklist",
		func(ctx context.Context, a core.Actor, in *banPath) error {
			return f.DeleteBan(ctx, a, in.OEM, in.Service)
		})
}
