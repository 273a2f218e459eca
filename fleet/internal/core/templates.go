package core

import (
	"context"
	"database/sql/driver"
	"math"
	"slices"
	"strings"

	"github.com/google/uuid"

	"sm-agent/fleet/internal/db"
)

const maxStages = 20

// Rules are those of one stage. Each share is a percentage of the stage's units.
type Rules struct {
	Number             int64        `json:"number" readOnly:"true"`
	Percent            float64      `json:"percent" doc:"Its share of the campaign's units"`
	MaxInstallFailures float64      `json:"maxInstallFailures" doc:"With a larger share that fails to install, the campaign is canceled"`
	MaxRunFailures     float64      `json:"maxRunFailures" doc:"The same, for the share that fails to run"`
	MinReached         float64      `json:"minReached" doc:"The share that must have had the update, and have reported"`
	SoakDays           float64      `json:"soakDays" doc:"How long statistics are gathered once that share is reached"`
	Filter             *StageFilter `json:"filter,omitempty" doc:"With none, units are picked at random"`
}

// StageFilter limits a stage to the claims that match something in each list that is given.
type StageFilter struct {
	Claims        []string `json:"claims,omitempty" maxItems:"200" doc:"Names, in which * is any text"`
	Units         []string `json:"units,omitempty" maxItems:"200"`
	Tags          []string `json:"tags,omitempty" maxItems:"200"`
	BusinessUsers []string `json:"businessUsers,omitempty" maxItems:"200"`
}

func (s *StageFilter) where() where {
	if s == nil {
		return where{}
	}
	return where{}.matching(s.Claims, "(SELECT name FROM claims WHERE id = i.claim_id)").matching(s.Units, "u.name").matching(s.Tags, "i.tag").
		matching(s.BusinessUsers, "(SELECT name FROM business_users WHERE id = u.business_user_id)")
}

// Stages is the rules of each stage, in order.
type Stages []Rules

// Scan implements sql.Scanner.
func (s *Stages) Scan(column any) error { return db.ScanJSON(s, column) }

// Value implements driver.Valuer.
func (s Stages) Value() (driver.Value, error) { return db.ValueJSON(s) }

// Scan implements sql.Scanner.
func (r *Rules) Scan(column any) error { return db.ScanJSON(r, column) }

// Value implements driver.Valuer.
func (r Rules) Value() (driver.Value, error) { return db.ValueJSON(r) }

func (s Stages) check() error {
	if len(s) < 2 || len(s) > maxStages {
		return refuse(Invalid, "stages: there must be from 2 to %d", maxStages)
	}
	total := 0.0
	for i := range s {
		r := &s[i]
		r.Number, total = int64(i+1), total+r.Percent
		shares := []float64{r.MaxInstallFailures, r.MaxRunFailures, r.MinReached}
		if r.Percent <= 0 || slices.Min(shares) < 0 || slices.Max(shares) > 100 {
			return refuse(Invalid, "stage %d: each share must be from 0 to 100, and percent above 0", r.Number)
		} else if r.SoakDays < 0 || r.SoakDays > 365 {
			return refuse(Invalid, "stage %d: soakDays must be from 0 to 365", r.Number)
		}
	}
	if math.Abs(total-100) > 1e-6 {
		return refuse(Invalid, "stages: their shares must add up to 100%%, not %.6g%%", total)
	}
	return nil
}

// Template is a plan for campaigns. A campaign copies it, so a later change affects only later campaigns.
type Template struct {
	ID         string `json:"id" readOnly:"true" format:"uuid"`
	ProviderID int64  `json:"providerId,omitempty"`
	Title      string `json:"title"`
	IsDefault  bool   `json:"default,omitempty" doc:"Setting it takes it from the provider's other template"`
	Disabled   bool   `json:"disabled,omitempty" doc:"No new campaign may use it"`
	Stages     Stages `json:"stages"`
}

var templates = listing{"template", "*", "templates", "provider_id, lower(title)", map[string]string{"title": "lower(title)"}}

func canary(provider int64) *Template {
	return &Template{ID: uuid.NewString(), ProviderID: provider, Title: "canary", IsDefault: true, Stages: Stages{
		{Percent: 20, MaxInstallFailures: 5, MaxRunFailures: 5, MinReached: 80, SoakDays: 1},
		{Percent: 80, MaxInstallFailures: 5, MaxRunFailures: 5, MinReached: 80},
	}}
}

// Templates lists a provider's templates.
func (f *Fleet) Templates(ctx context.Context, a Actor, q Search) (Page[Template], error) {
	return list[Template](ctx, f.DB.Reader, &templates, a.owns("provider_id").searching(q.Search, "title"), q.Paging)
}

// Template returns one template.
func (f *Fleet) Template(ctx context.Context, a Actor, id string) (Template, error) {
	return get[Template](ctx, f.DB.Reader, &templates, a.owns("provider_id").and("id = ?", templateKey(id)))
}

func templateKey(id string) string { return tidy(strings.ToLower(id), maxName) }

// ownTemplate locks one of the actor's templates.
func (c *change) ownTemplate(id string) (t Template, err error) {
	w := c.actor.owns("provider_id").and("id = ?", templateKey(id))
	err = c.Get(c.ctx, &t, "UPDATE templates SET title = title WHERE "+w.String()+" RETURNING *", w.args...)
	return t, explain(err, "template")
}

var errNeedsDefault = refuse(Conflict, "a provider always has a default template that is not disabled: make another the default first")

// SaveTemplate adds one or, if it has an ID, replaces it.
func (f *Fleet) SaveTemplate(ctx context.Context, a Actor, t Template) (saved Template, err error) {
	err = f.change(ctx, a, func(c *change) (err error) {
		old := Template{ID: uuid.NewString(), ProviderID: t.ProviderID}
		if t.ID == "" {
			err = c.ownerFor(Provider, &old.ProviderID)
		} else {
			old, err = c.ownTemplate(t.ID)
		}
		if saved = t; err != nil {
			return err
		} else if old.IsDefault && !t.IsDefault || t.IsDefault && t.Disabled {
			return errNeedsDefault
		}
		saved.ID, saved.ProviderID = old.ID, old.ProviderID
		if err := c.saveTemplate(&saved); err != nil {
			return explain(err, "title")
		}
		return c.audit(saved.ProviderID, "template.save", "%s", saved.Title)
	})
	return saved, err
}

func (c *change) saveTemplate(t *Template) error {
	if err := checkName("title", &t.Title); err != nil {
		return err
	} else if err := t.Stages.check(); err != nil {
		return err
	}
	if t.IsDefault {
		if err := c.exec("UPDATE templates SET is_default = FALSE WHERE provider_id = ?", t.ProviderID); err != nil {
			return err
		}
	}
	return c.exec(`INSERT INTO templates VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (id)
		DO UPDATE SET title = excluded.title, is_default = excluded.is_default, disabled = excluded.disabled, stages = excluded.stages`,
		t.ID, t.ProviderID, t.Title, t.IsDefault, t.Disabled, t.Stages)
}

// DeleteTemplate refuses until all its campaigns have ended.
func (f *Fleet) DeleteTemplate(ctx context.Context, a Actor, id string) error {
	return f.change(ctx, a, func(c *change) error {
		t, err := c.ownTemplate(id)
		if err != nil {
			return err
		} else if t.IsDefault {
			return errNeedsDefault
		} else if n, err := c.Int(ctx, "SELECT count(*) FROM campaigns WHERE template_id = ? AND state NOT IN "+overStates, t.ID); err != nil {
			return err
		} else if n > 0 {
			return refuse(Conflict, "%d of the template's campaigns have not ended; it can be disabled meanwhile", n)
		} else if err := c.exec("DELETE FROM templates WHERE id = ?", t.ID); err != nil {
			return err
		}
		return c.audit(t.ProviderID, "template.delete", "%s", t.Title)
	})
}
