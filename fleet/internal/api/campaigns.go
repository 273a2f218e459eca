package api

import (
	"context"

	"sm-agent/fleet/internal/core"
)

type templatePath struct {
	ID string `path:"id"`
}

type steering struct {
	ID     int64 `path:"id"`
	DryRun bool  `query:"dryRun" doc:"Only say how many units it would touch"`
}

func (r *routes) campaigns() {
	f := r.fleet
	query(r, "GET /templates", "List campaign templates", f.Templates)
	saves(r, "/templates", "a template", func(ctx context.Context, a core.Actor, id string, t core.Template) (core.Template, error) {
		t.ID = id
		return f.SaveTemplate(ctx, a, t)
	})
	route(r, "GET /templates/{id}", "Show a template", func(ctx context.Context, a core.Actor, in *templatePath) (core.Template, error) {
		return f.Template(ctx, a, in.ID)
	})
	command(r, "DELETE /templates/{id}", "Delete a template whose campaigns have all ended",
		func(ctx context.Context, a core.Actor, in *templatePath) error {
			return f.DeleteTemplate(ctx, a, in.ID)
		})

	query(r, "GET /campaigns", "List campaigns", f.Campaigns)
	create(r, "POST /campaigns", "Make a critical, regular, semi-manual or manual update", f.AddCampaign)
	create(r, "POST /campaigns/preview", "Say how many units a new campaign would touch", f.PreviewCampaign)
	one(r, "GET /campaigns/{id}", "Show a campaign and its stages", f.Campaign)
	route(r, "GET /campaigns/{id}/decisions", "List a campaign's decisions",
		func(ctx context.Context, a core.Actor, in *pageOf) (core.Page[core.Decision], error) {
			return f.Decisions(ctx, a, in.ID, in.Paging)
		})
	for step, summary := range map[core.Step]string{
		core.Start: "Start a campaign now", core.Pause: "Hold back the units that have not begun", core.Resume: "Go on after a pause",
		core.Cancel: "Stop a campaign. What is installed stays", core.Retry: "Try the failed units again",
	} {
		route(r, "POST /campaigns/{id}/"+string(step), summary, func(ctx context.Context, a core.Actor, in *steering) (core.Reach, error) {
			return f.Steer(ctx, a, in.ID, step, in.DryRun)
		})
	}
	query(r, "GET /campaigns/{id}/claims", "List the claims that a manual campaign can be for, and which it is for", f.Candidates)
	for word, in := range map[string]bool{"add": true, "remove": false} {
		selecting(r, "POST /campaigns/{id}/members/"+word, "Change the claims of a manual campaign",
			func(ctx context.Context, a core.Actor, id int64, s core.Selection) (core.Count, error) {
				return f.SetMembers(ctx, a, id, s, in)
			})
	}
	command(r, "PUT /campaigns/{id}/schedule", "Set an OEM's schedule for a campaign",
		func(ctx context.Context, a core.Actor, in *byIDWith[core.CampaignSchedule]) error {
			return f.ScheduleCampaign(ctx, a, in.ID, in.Body)
		})
	query(r, "GET /actions", "List what units have been asked to do", f.Actions)
	command(r, "POST /run-failures", "Report that a service does not run on a unit",
		func(ctx context.Context, a core.Actor, in *withBody[core.RunFailure]) error {
			return f.AddRunFailure(ctx, a, in.Body)
		})
}
