package api

import (
	"context"

	"github.com/danielgtaylor/huma/v2"

	"sm-agent/fleet/internal/core"
)

// Tagging gives claims a tag. The empty tag is none.
type Tagging struct {
	core.Selection
	ServiceID int64  `json:"serviceId"`
	Tag       string `json:"tag"`
}

type subscribing struct {
	DryRun bool `query:"dryRun"`
	Body   core.Subscription
}

func (r *routes) services() {
	f := r.fleet
	query(r, "GET /services", "List services", f.Services)
	create(r, "POST /services", "Add a service", f.AddService)
	one(r, "GET /services/{id}", "Show a service", f.Service)
	onOne(r, "DELETE /services/{id}", "Delete a service that has no version and no claim", f.DeleteService)
	one(r, "GET /services/{id}/statistics", "Count a service's units by version, and its claims by status", f.Statistics)
	route(r, "GET /services/{id}/versions", "List versions",
		func(ctx context.Context, a core.Actor, in *pageOf) (core.Page[core.Version], error) {
			return f.Versions(ctx, a, in.ID, in.Paging)
		})
	route(r, "POST /services/{id}/versions", "Add a version",
		func(ctx context.Context, a core.Actor, in *byIDWith[core.Version]) (core.Version, error) {
			return f.AddVersion(ctx, a, in.ID, in.Body.Label)
		})
	onOne(r, "DELETE /versions/{id}", "Delete a version that no campaign has", f.DeleteVersion)
	r.upload()

	query(r, "GET /instances", "List desired instances: claims with their tag, versions and status for a service", f.Instances)
	query(r, "GET /instances/count", "Count the claims and units that have a service, or any of a provider's", f.CountInstances)
	selecting(r, "POST /services/{id}/install", "Give a service to claims", f.Associate)
	selecting(r, "POST /services/{id}/remove", "Take a service from claims, and from their units", f.Dissociate)
	query(r, "GET /subscriptions", "List subscriptions", f.Subscriptions)
	route(r, "POST /subscriptions", "Give a service to all claims of an OEM or a business user, later ones too",
		func(ctx context.Context, a core.Actor, in *subscribing) (core.Subscribed, error) {
			return f.Subscribe(ctx, a, in.Body, in.DryRun)
		})
	onOne(r, "DELETE /subscriptions/{id}", "End a subscription", f.Unsubscribe)
	query(r, "GET /tags", "List tags", f.Tags)
	create(r, "PUT /tags", "Set or clear the tag of claims", func(ctx context.Context, a core.Actor, t Tagging) (core.Count, error) {
		return f.SetTag(ctx, a, t.ServiceID, t.Selection, t.Tag)
	})
}

type uploading struct {
	ID        int64  `path:"id"`
	Filename  string `path:"filename"`
	Arch      string `query:"arch" doc:"armv6, armv7, arm64 or amd64. Empty is for all units"`
	SHA256    string `query:"sha256" doc:"The upload is refused unless it has this"`
	Signature string `query:"signature" doc:"The text of the file's .minisig"`
	stream
}

func (r *routes) upload() {
	op := operation("PUT /versions/{id}/artifacts/{filename}", "Upload a version's file")
	op.RequestBody = &huma.RequestBody{Content: map[string]*huma.MediaType{"application/octet-stream": {}}}
	register(r, op, func(ctx context.Context, in *uploading) (*withBody[core.Artifact], error) {
		body, err := in.upTo(r.MaxArtifact, r.Limits.Patience, "the server's --max-artifact sets that")
		if err != nil {
			return nil, err
		}
		artifact, err := r.fleet.AddArtifact(ctx, actorOf(ctx),
			core.Artifact{VersionID: in.ID, Filename: in.Filename, Arch: in.Arch, SHA256: in.SHA256, Signature: in.Signature}, body)
		return &withBody[core.Artifact]{artifact}, err
	})
}
