package api

import (
	"context"
	"fmt"
	"io"
	"net/http"

	"github.com/danielgtaylor/huma/v2"
	"golang.org/x/sync/semaphore"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/sheet"
)

// importsAtOnce bounds memory, since an import holds its whole file.
const importsAtOnce = 2

var csvContent = map[string]*huma.MediaType{"text/csv": {}}

func (r *routes) csv() {
	f, places := r.fleet, semaphore.NewWeighted(importsAtOnce)
	exports(r, "units", f.ExportUnits)
	exports(r, "claims", f.ExportClaims)
	exports(r, "tags", f.ExportTags)
	r.imports("units", places, f.ImportUnits)
	r.imports("claims", places, f.ImportClaims)
	r.imports("tags", places, f.ImportTags)
}

func exports[Q any](r *routes, what string, export func(context.Context, core.Actor, Q, io.Writer) error) {
	op := operation("GET /"+what+".csv", "Export "+what)
	op.Tags, op.Responses = []string{what}, map[string]*huma.Response{"200": {Description: "OK", Content: csvContent}}
	register(r, op, func(_ context.Context, q *Q) (*huma.StreamResponse, error) {
		return &huma.StreamResponse{Body: func(out huma.Context) {
			ctx := out.Context()
			out.SetHeader("Content-Type", "text/csv; charset=utf-8")
			out.SetHeader("Content-Disposition", fmt.Sprintf(`attachment; filename="%s.csv"`, what))
			if refusal(export(ctx, actorOf(ctx), *q, patientWriter{out, r.Limits.Patience})) != nil {
				panic(http.ErrAbortHandler) // or half a file would pass for a whole one
			}
		}}, nil
	})
}

type importFunc func(context.Context, core.Actor, core.Import, io.Reader) (core.Imported, error)

type importing struct {
	core.Import
	stream
}

func (r *routes) imports(what string, places *semaphore.Weighted, take importFunc) {
	op := operation("POST /"+what+"/import", "Import "+what+": all rows, or none")
	op.RequestBody = &huma.RequestBody{Content: csvContent}
	register(r, op, func(ctx context.Context, in *importing) (*withBody[core.Imported], error) {
		body, err := in.upTo(sheet.MaxBytes, r.Limits.Patience, "split it")
		if err != nil {
			return nil, err
		}
		ctx, cancel := context.WithTimeout(ctx, 3*r.Limits.Work)
		defer cancel()
		if err := places.Acquire(ctx, 1); err != nil {
			return nil, err
		}
		defer places.Release(1)
		in.until, _ = ctx.Deadline() // so that a slow client cannot keep its place
		out, err := take(ctx, actorOf(ctx), in.Import, body)
		return &withBody[core.Imported]{out}, err
	})
}
