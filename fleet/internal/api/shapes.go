package api

import (
	"context"

	"sm-agent/fleet/internal/core"
)

// The usual shapes of a call.
type (
	byID struct {
		ID int64 `path:"id"`
	}
	withBody[B any] struct{ Body B }
	byIDWith[B any] struct {
		ID   int64 `path:"id"`
		Body B
	}
	pageOf struct {
		ID int64 `path:"id"`
		core.Paging
	}
)

func query[Q, Out any](r *routes, call, summary string, handle func(context.Context, core.Actor, Q) (Out, error)) {
	route(r, call, summary, func(ctx context.Context, a core.Actor, q *Q) (Out, error) { return handle(ctx, a, *q) })
}

func create[B, Out any](r *routes, call, summary string, handle func(context.Context, core.Actor, B) (Out, error)) {
	route(r, call, summary, func(ctx context.Context, a core.Actor, in *withBody[B]) (Out, error) { return handle(ctx, a, in.Body) })
}

func one[Out any](r *routes, call, summary string, handle func(context.Context, core.Actor, int64) (Out, error)) {
	route(r, call, summary, func(ctx context.Context, a core.Actor, in *byID) (Out, error) { return handle(ctx, a, in.ID) })
}

func onOne(r *routes, call, summary string, handle func(context.Context, core.Actor, int64) error) {
	command(r, call, summary, func(ctx context.Context, a core.Actor, in *byID) error { return handle(ctx, a, in.ID) })
}

func selecting(r *routes, call, summary string, handle func(context.Context, core.Actor, int64, core.Selection) (core.Count, error)) {
	route(r, call, summary, func(ctx context.Context, a core.Actor, in *byIDWith[core.Selection]) (core.Count, error) {
		return handle(ctx, a, in.ID, in.Body)
	})
}

type replacement[ID, B any] struct {
	ID   ID `path:"id"`
	Body B
}

// saves adds the POST and the PUT of a resource. The zero id is a new one.
func saves[ID comparable, B any](r *routes, path, what string, save func(context.Context, core.Actor, ID, B) (B, error)) {
	var none ID
	create(r, "POST "+path, "Add "+what, func(ctx context.Context, a core.Actor, body B) (B, error) { return save(ctx, a, none, body) })
	route(r, "PUT "+path+"/{id}", "Replace "+what, func(ctx context.Context, a core.Actor, in *replacement[ID, B]) (B, error) {
		if in.ID == none {
			return in.Body, &core.Error{Fault: core.NotFound, Reason: "there is no such id"}
		}
		return save(ctx, a, in.ID, in.Body)
	})
}
