// Package api is /api/v1. Each route is a method of core.Fleet, and the OpenAPI file is made from their types.
package api

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"reflect"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"sm-agent/fleet/internal/core"
)

// Prefix is the start of each path.
const Prefix = "/api/v1"

// Config holds the choices of the API.
type Config struct {
	Version string
	// MaxArtifact is in bytes.
	MaxArtifact int64
	// PublicURL is how browsers reach the server, or empty.
	PublicURL string
	// TrustedProxies are believed when they say for whom they ask.
	TrustedProxies []netip.Prefix
	Limits         Limits
}

type routes struct {
	Config
	api   huma.API
	fleet *core.Fleet
	limiters
}

// New returns the handler of all that is below Prefix.
func New(fleet *core.Fleet, config Config) http.Handler {
	mux := http.NewServeMux()
	spec := huma.DefaultConfig("sm-fleet", config.Version)
	spec.OpenAPIPath, spec.DocsPath, spec.SchemasPath, spec.CreateHooks = "/openapi", "", "", nil
	spec.Servers, spec.Security = []*huma.Server{{URL: Prefix}}, []map[string][]string{{"token": {}}}
	spec.Components.SecuritySchemes = map[string]*huma.SecurityScheme{"token": {Type: "http", Scheme: "bearer"}}
	spec.Formats = map[string]huma.Format{"application/json": strictJSON, "json": strictJSON}
	r := &routes{config, humago.NewWithPrefix(mux, Prefix, spec), fleet, newLimiters(config.Limits)}
	r.accounts()
	r.units()
	r.services()
	r.campaigns()
	r.csv()
	return r.guard(mux)
}

// register adds a call, whose input is checked and whose errors are worded.
func register[In, Out any](r *routes, op huma.Operation, handle func(context.Context, *In) (*Out, error)) {
	op.BodyReadTimeout = r.Limits.Patience
	_, streams := any(new(In)).(huma.Resolver)
	huma.Register(r.api, op, func(ctx context.Context, in *In) (*Out, error) {
		if err := checkInput(reflect.ValueOf(in), ""); err != nil {
			return nil, err
		}
		if !streams {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, r.Limits.Work)
			defer cancel()
		}
		out, err := handle(ctx, in)
		if err != nil && ctx.Err() != nil { // each database has its own words for that
			err = ctx.Err()
		}
		return out, refusal(err)
	})
}

// route adds a call such as "GET /units/{id}". Its first word is its tag.
func route[In, Out any](r *routes, call, summary string, handle func(context.Context, core.Actor, *In) (Out, error)) {
	register(r, operation(call, summary), func(ctx context.Context, in *In) (*struct{ Body Out }, error) {
		out, err := handle(ctx, actorOf(ctx), in)
		return &struct{ Body Out }{out}, err
	})
}

// command adds a call that answers 204.
func command[In any](r *routes, call, summary string, handle func(context.Context, core.Actor, *In) error) {
	register(r, operation(call, summary), func(ctx context.Context, in *In) (*struct{}, error) {
		return nil, handle(ctx, actorOf(ctx), in)
	})
}

func operation(call, summary string) huma.Operation {
	method, path, _ := strings.Cut(call, " ")
	id := strings.NewReplacer("/", "-", "{", "", "}", "").Replace(strings.ToLower(method) + path)
	return huma.Operation{OperationID: id, Method: method, Path: path, Summary: summary, Tags: strings.Split(path, "/")[1:2]}
}

var statuses = map[core.Fault]int{
	core.Invalid: http.StatusUnprocessableEntity, core.NotFound: http.StatusNotFound, core.Conflict: http.StatusConflict,
	core.Forbidden: http.StatusForbidden, core.Unauthorized: http.StatusUnauthorized,
}

// refusal keeps the words of an unexpected error for the log.
func refusal(err error) error {
	if _, worded := errors.AsType[huma.StatusError](err); worded || err == nil {
		return err
	} else if status := statuses[core.FaultOf(err)]; status != 0 {
		return huma.NewError(status, err.Error())
	} else if errors.Is(err, context.Canceled) {
		return huma.NewError(http.StatusRequestTimeout, "the client has gone, or is silent")
	}
	if slog.Error("a call has failed", "error", err); errors.Is(err, context.DeadlineExceeded) {
		return huma.Error503ServiceUnavailable("the call has taken too long")
	}
	return huma.Error500InternalServerError("the server has failed; its log says why")
}
