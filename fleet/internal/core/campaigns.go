package core

import (
	"context"
	"database/sql/driver"
	"fmt"

	"sm-agent/fleet/internal/db"
)

// Kind says which claims a campaign is for, and how fast.
type Kind string

// The kinds of campaign.
const (
	Critical   Kind = "critical"
	Regular    Kind = "regular"
	SemiManual Kind = "semi-manual"
	Manual     Kind = "manual"
)

// State is where a campaign stands.
type State string

// A new campaign waits for its start date or, if it is manual, to be started.
//
//	new ─► started ◄─► paused
//	          ├─► finished
//	          └─► canceled ─► started, by a retry
const (
	New      State = "new"
	Started  State = "started"
	Paused   State = "paused"
	Finished State = "finished"
	Canceled State = "canceled"

	overStates = "('finished', 'canceled')"
)

// Campaign brings one version of a service to units.
type Campaign struct {
	ID             int64   `json:"id"`
	ProviderID     int64   `json:"providerId"`
	ServiceID      int64   `json:"serviceId"`
	Service        string  `json:"service"`
	VersionID      int64   `json:"versionId"`
	Version        string  `json:"version"`
	Kind           Kind    `json:"kind" enum:"critical,regular,semi-manual,manual"`
	State          State   `json:"state" enum:"new,started,paused,finished,canceled"`
	Reason         string  `json:"reason,omitempty" doc:"Why it waits, or has stopped"`
	TemplateID     string  `json:"templateId,omitempty"`
	Tag            string  `json:"tag,omitempty"`
	BusinessUserID int64   `json:"businessUserId,omitempty"`
	Stage          int64   `json:"stage" doc:"The last that has begun, from 1"`
	Created        Time    `json:"created"`
	StartAt        Time    `json:"startAt,omitempty"`
	Ended          Time    `json:"ended,omitempty"`
	Groups         []Group `json:"stages" db:"-"`
	// Schedules is only filled in for one campaign.
	Schedules []CampaignSchedule `json:"schedules,omitempty" db:"-"`
	Rank      int64              `json:"-"`
	Install   bool               `json:"-"`
}

// Group is an update group: the units of one stage.
type Group struct {
	Number   int64   `json:"number"`
	Rules    Rules   `json:"rules"`
	Enabled  bool    `json:"enabled" db:"-" doc:"It has begun, and its units are being served"`
	Started  Time    `json:"started,omitempty"`
	Reached  Time    `json:"reached,omitempty" doc:"When its soak began"`
	MaxUnits int64   `json:"maxUnits" doc:"Its share of the units, as last counted"`
	Figures  Figures `json:"figures"`
}

// Figures counts the units of a stage. Each is in one of the four states.
type Figures struct {
	Waiting       int64 `json:"waiting"`
	Installing    int64 `json:"installing"`
	Installed     int64 `json:"installed"`
	InstallFailed int64 `json:"installFailed"`
	RunFailed     int64 `json:"runFailed" doc:"Those of the installed that have failed to run"`
	Total         int64 `json:"total"`
}

// Scan implements sql.Scanner.
func (f *Figures) Scan(column any) error { return db.ScanJSON(f, column) }

// Value implements driver.Valuer.
func (f Figures) Value() (driver.Value, error) { return db.ValueJSON(f) }

// isInstall is true of a campaign k that a business user's subscription has made. Only those share an earlier one's rank.
const isInstall = `(k.business_user_id <> 0 AND k.rank > 0
	AND EXISTS (SELECT 1 FROM campaigns WHERE service_id = k.service_id AND rank = k.rank AND id < k.id))`

var campaigns = listing{
	"campaign", `k.id, k.service_id, k.version_id, k.kind, k.state, k.reason, k.tag, k.business_user_id, k.stage,
		k.created, k.start_at, k.ended, k.rank, ` + isInstall + ` AS install,
		coalesce(k.template_id, '') AS template_id, s.provider_id, s.name AS service, v.label AS version`,
	"campaigns k JOIN services s ON s.id = k.service_id JOIN versions v ON v.id = k.version_id", "k.id DESC",
	map[string]string{"created": "k.id", "service": "s.name", "kind": "k.kind", "state": "k.state"},
}

// seesCampaigns shows an OEM its partners' campaigns, to schedule them, but none for another OEM's business user.
func (a Actor) seesCampaigns() where {
	return a.sees("s.provider_id").
		andIf(a.OwnerKind == OEM, "k.business_user_id = 0 OR k.business_user_id IN (SELECT id FROM business_users WHERE oem_id = ?)", a.OwnerID)
}

// CampaignQuery asks for a page of campaigns.
type CampaignQuery struct {
	Search
	ServiceID int64  `query:"serviceId"`
	State     string `query:"state" enum:"new,started,paused,finished,canceled"`
	Kind      string `query:"kind" enum:"critical,regular,semi-manual,manual"`
}

// Campaigns lists campaigns, newest first, with the figures of their last review.
func (f *Fleet) Campaigns(ctx context.Context, a Actor, q CampaignQuery) (Page[Campaign], error) {
	w := a.seesCampaigns().andIf(q.ServiceID != 0, "s.id = ?", q.ServiceID).andIf(q.State != "", "k.state = ?", q.State).
		andIf(q.Kind != "", "k.kind = ?", q.Kind).searching(q.Search.Search, "s.name", "v.label")
	page, err := list[Campaign](ctx, f.DB.Reader, &campaigns, w, q.Paging)
	for i := 0; i < len(page.Items) && err == nil; i++ {
		if err = page.Items[i].loadGroups(ctx, f.DB.Reader); err == nil && a.OwnerKind == OEM {
			err = page.Items[i].recount(ctx, f.DB.Reader, a)
		}
	}
	return page, err
}

// Campaign returns a campaign with its figures as they are now.
func (f *Fleet) Campaign(ctx context.Context, a Actor, id int64) (Campaign, error) {
	k, err := get[Campaign](ctx, f.DB.Reader, &campaigns, a.seesCampaigns().and("k.id = ?", id))
	if err != nil {
		return k, err
	} else if err := k.loadGroups(ctx, f.DB.Reader); err != nil {
		return k, err
	} else if err := k.recount(ctx, f.DB.Reader, a); err != nil {
		return k, err
	}
	w := a.owns("oem_id").and("campaign_id = ?", id)
	err = f.DB.Select(ctx, &k.Schedules, "SELECT oem_id, schedule_id FROM campaign_schedules WHERE "+w.String(), w.args...)
	return k, err
}

func (k *Campaign) loadGroups(ctx context.Context, r db.Reader) error {
	k.Groups = nil
	err := r.Select(ctx, &k.Groups,
		"SELECT number, rules, started, reached, max_units, figures FROM update_groups WHERE campaign_id = ? ORDER BY number", k.ID)
	for i := range k.Groups {
		k.Groups[i].Enabled = k.Groups[i].Started != 0 && (k.State == Started || k.State == Finished)
	}
	return err
}

// recount takes each stage's figures from its actions. An OEM is only told of its own units.
func (k *Campaign) recount(ctx context.Context, r db.Reader, a Actor) error {
	var rows []struct {
		Stage, Units int64
		State        ActionState
		RunFailed    bool
	}
	w := where{}.and("campaign_id = ?", k.ID).andIf(a.OwnerKind == OEM, ofOEM, a.OwnerID)
	err := r.Select(ctx, &rows,
		fmt.Sprintf("SELECT stage, state, run_failed, count(*) AS units FROM actions WHERE %s GROUP BY 1, 2, 3", w), w.args...)
	for i := range k.Groups {
		if k.Groups[i].Figures = (Figures{}); a.OwnerKind == OEM {
			k.Reason, k.Groups[i].MaxUnits, k.Groups[i].Rules.Filter = "", 0, nil
		}
	}
	for _, row := range rows {
		f := &k.Groups[row.Stage-1].Figures
		count := map[ActionState]*int64{
			Waiting: &f.Waiting, Running: &f.Installing, Succeeded: &f.Installed, Failed: &f.InstallFailed,
		}[row.State]
		if count == nil {
			continue
		}
		if *count, f.Total = *count+row.Units, f.Total+row.Units; row.RunFailed && row.State == Succeeded {
			f.RunFailed += row.Units
		}
	}
	return err
}

// Decision is a step of a campaign, and the figures that it was taken on.
type Decision struct {
	ID      int64   `json:"id"`
	At      Time    `json:"at"`
	Stage   int64   `json:"stage"`
	Verdict string  `json:"verdict" enum:"started,waiting,advanced,finished,canceled,paused,resumed,retried"`
	Reason  string  `json:"reason"`
	Actor   string  `json:"actor"`
	Figures Figures `json:"figures"`
}

var decisions = listing{"decision", "id, at, stage, verdict, reason, actor, figures", "decisions", "id DESC", map[string]string{"at": "id"}}

// Decisions lists those of one of a provider's campaigns, newest first.
func (f *Fleet) Decisions(ctx context.Context, a Actor, campaign int64, p Paging) (Page[Decision], error) {
	if _, err := get[Campaign](ctx, f.DB.Reader, &campaigns, a.owns("s.provider_id").and("k.id = ?", campaign)); err != nil {
		return Page[Decision]{}, err
	}
	return list[Decision](ctx, f.DB.Reader, &decisions, where{}.and("campaign_id = ?", campaign), p)
}
