package api

import (
	"context"

	"sm-agent/fleet/internal/core"
)

// Requests says whether devices may ask for approval.
type Requests struct {
	TakesRequests bool `json:"takesRequests"`
}

type partnerPath struct {
	OEM      int64 `path:"oemId"`
	Provider int64 `path:"providerId"`
}

func (r *routes) accounts() {
	f := r.fleet
	r.session()
	query(r, "GET /users", "List users", f.Users)
	create(r, "POST /users", "Add a user, and get its one-time password", f.AddUser)
	onOne(r, "DELETE /users/{id}", "Delete a user", f.DeleteUser)
	one(r, "POST /users/{id}/reset", "Get a new one-time password for a user", f.ResetPassword)
	query(r, "GET /tokens", "List one's API tokens", f.Tokens)
	create(r, "POST /tokens", "Add an API token", f.AddToken)
	onOne(r, "DELETE /tokens/{id}", "Revoke an API token", f.DeleteToken)
	query(r, "GET /audit", "Read the audit log", f.Audit)

	query(r, "GET /owners", "List service providers and OEMs", f.Owners)
	create(r, "POST /owners", "Add a service provider or an OEM", f.AddOwner)
	command(r, "PUT /owners/{id}/requests", "Let devices ask an OEM for approval, or not",
		func(ctx context.Context, a core.Actor, in *byIDWith[Requests]) error {
			return f.TakeRequests(ctx, a, in.ID, in.Body.TakesRequests)
		})
	query(r, "GET /partners", "List partnerships", f.Partners)
	create(r, "POST /partners", "Let a provider serve an OEM's claims", f.AddPartner)
	command(r, "DELETE /partners/{oemId}/{providerId}", "End a partnership", func(ctx context.Context, a core.Actor, in *partnerPath) error {
		return f.DeletePartner(ctx, a, in.OEM, in.Provider)
	})
}
