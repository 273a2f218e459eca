package api

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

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
	route(r, "GET /services/{id}/versions", "List versions", func(ctx context.Context, a core.Actor, in *pageOf) (core.Page[core.Version], error) {
		return f.Versions(ctx, a, in.ID, in.Paging)
	})
	route(r, "POST /services/{id}/versions", "Add a version", func(ctx context.Context, a core.Actor, in *byIDWith[core.Version]) (core.Version, error) {
		return f.AddVersion(ctx, a, in.ID, in.Body.Label)
	})
	onOne(r, "DELETE /versions/{id}", "Delete a version that no campaign has", f.DeleteVersion)
	r.upload()

	query(r, "GET /instances", "List desired instances: claims with their tag, versions and status for a service", f.Instances)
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

func selecting(r *routes, call, summary string, handle func(context.Context, core.Actor, int64, core.Selection) (core.Count, error)) {
	route(r, call, summary, func(ctx context.Context, a core.Actor, in *byIDWith[core.Selection]) (core.Count, error) {
		return handle(ctx, a, in.ID, in.Body)
	})
}

// stream is a body that its handler reads by itself, in constant memory.
type stream struct{ http huma.Context }

// Resolve implements huma.Resolver.
func (s *stream) Resolve(ctx huma.Context) []error {
	s.http = ctx
	return nil
}

// Read allows a slow client, and not a silent one.
func (s *stream) Read(p []byte) (int, error) {
	_ = s.http.SetReadDeadline(time.Now().Add(time.Minute)) // a test's recorder has no deadlines
	return s.http.BodyReader().Read(p)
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
	huma.Register(r.api, op, func(ctx context.Context, in *uploading) (*withBody[core.Artifact], error) {
		tooLarge := huma.NewError(http.StatusRequestEntityTooLarge, fmt.Sprintf("the file is larger than the limit of %d bytes (--max-artifact)", r.MaxArtifact))
		var length int64
		if _, _ = fmt.Sscan(in.http.Header("Content-Length"), &length); length > r.MaxArtifact { // with none, the reader tells
			return nil, tooLarge
		}
		artifact, err := r.fleet.AddArtifact(ctx, actorOf(ctx),
			core.Artifact{VersionID: in.ID, Filename: in.Filename, Arch: in.Arch, SHA256: in.SHA256, Signature: in.Signature},
			http.MaxBytesReader(nil, io.NopCloser(&in.stream), r.MaxArtifact))
		if _, over := errors.AsType[*http.MaxBytesError](err); over {
			err = tooLarge
		}
		return &withBody[core.Artifact]{artifact}, refusal(err)
	})
}
