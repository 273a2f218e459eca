package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
)

// NewCampaign is what makes a campaign.
type NewCampaign struct {
	ServiceID      int64  `json:"serviceId"`
	Kind           Kind   `json:"kind" enum:"critical,regular,semi-manual,manual"`
	VersionID      int64  `json:"versionId,omitempty" doc:"The default is the latest. A critical update to an earlier one is a rollback"`
	TemplateID     string `json:"templateId,omitempty" doc:"With none, a regular update has the provider's default, and the others one stage"`
	Tag            string `json:"tag,omitempty" doc:"For a semi-manual update"`
	BusinessUserID int64  `json:"businessUserId,omitempty" doc:"Limits a regular update to one business user"`
	StartAt        Time   `json:"startAt,omitempty" doc:"The default is now. A manual update with none waits to be started"`
}

// Reach is what a step would touch.
type Reach struct {
	Units      int64   `json:"units" doc:"Units that the step sends work to, or takes it from"`
	Online     int64   `json:"online"`
	FirstStage int64   `json:"firstStage" doc:"How many of them go first"`
	Version    string  `json:"version"`
	Supersedes []int64 `json:"supersedes,omitempty" doc:"The campaigns that it cancels"`
}

// errDryRun rolls a transaction back.
var errDryRun = errors.New("a dry run")

// AddCampaign makes a campaign, and starts it unless it is to wait.
func (f *Fleet) AddCampaign(ctx context.Context, a Actor, n NewCampaign) (Campaign, error) {
	var id int64
	err := f.change(ctx, a, func(c *change) (err error) {
		id, err = c.addCampaign(n)
		return err
	})
	if err != nil {
		return Campaign{}, err
	}
	return f.Campaign(ctx, a, id)
}

// PreviewCampaign says what AddCampaign would touch, or why it would refuse.
func (f *Fleet) PreviewCampaign(ctx context.Context, a Actor, n NewCampaign) (r Reach, err error) {
	err = f.change(ctx, a, func(c *change) error {
		k, err := c.draft(n)
		if err == nil {
			r, err = c.reach(k)
		}
		return cmp.Or(err, errDryRun)
	})
	if errors.Is(err, errDryRun) {
		err = nil
	}
	return r, err
}

func (c *change) reach(k *Campaign) (r Reach, err error) {
	unstarted := *k
	unstarted.Rank = 1 << 60
	w := candidates(&unstarted, nil)
	err = c.Get(c.ctx, &r, fmt.Sprintf(`SELECT count(*) AS units, count(CASE WHEN u.last_seen >= %d THEN 1 END) AS online
		FROM units u WHERE %s`, c.onlineSince(), w), w.args...)
	if r.FirstStage, r.Version = k.quota(1, r.Units), k.Version; err != nil {
		return r, err
	}
	r.Supersedes, err = c.rivals(k)
	return r, err
}

// draft checks a new campaign, and stores nothing.
func (c *change) draft(n NewCampaign) (*Campaign, error) {
	s, err := c.ownService(n.ServiceID)
	if n.Tag = strings.TrimSpace(n.Tag); err != nil {
		return nil, err
	} else if (n.Tag != "") != (n.Kind == SemiManual) {
		return nil, refuse(Invalid, "tag: a semi-manual update needs one, and no other takes one")
	} else if err := checkText("tag", n.Tag, maxName); err != nil {
		return nil, err
	}
	if n.BusinessUserID != 0 {
		if n.Kind != Regular {
			return nil, refuse(Invalid, "businessUserId: is for a regular update")
		}
		w := c.actor.sees("b.oem_id").and("b.id = ?", n.BusinessUserID)
		if _, err := get[BusinessUser](c.ctx, c.Reader, &businessUsers, w); err != nil {
			return nil, err
		}
	}
	v, err := get[Version](c.ctx, c.Reader, &versions,
		where{}.and("s.id = ? AND v.id = coalesce(?, (SELECT max(id) FROM versions WHERE service_id = s.id))", s.ID, orNull(n.VersionID)))
	if err != nil {
		return nil, err
	}
	k := &Campaign{
		ProviderID: s.ProviderID, ServiceID: s.ID, Service: s.Name, VersionID: v.ID, Version: v.Label, Kind: n.Kind, State: New,
		Tag: n.Tag, BusinessUserID: n.BusinessUserID, StartAt: n.StartAt,
	}
	if k.Kind != Manual {
		k.StartAt = cmp.Or(k.StartAt, c.now)
	}
	return k, c.plan(k, n.TemplateID)
}

// plan gives a campaign its stages.
func (c *change) plan(k *Campaign, templateID string) error {
	stages := Stages{{Number: 1, Percent: 100, MaxInstallFailures: 100, MaxRunFailures: 100, MinReached: 100}}
	if templateID != "" && k.Kind == Critical {
		return refuse(Invalid, "templateId: a critical update goes to all units at once")
	} else if templateID == "" && k.Kind == Regular {
		if err := c.Get(c.ctx, &templateID, "SELECT id FROM templates WHERE provider_id = ? AND is_default", k.ProviderID); err != nil {
			return explain(err, "default template")
		}
	}
	if templateID != "" {
		t, err := c.ownTemplate(templateID)
		if err != nil {
			return err
		} else if t.ProviderID != k.ProviderID {
			return refuse(Invalid, "templateId: it is another provider's")
		} else if t.Disabled {
			return refuse(Conflict, "the template %s is disabled", t.Title)
		}
		k.TemplateID, stages = t.ID, t.Stages
	}
	for _, rules := range stages {
		k.Groups = append(k.Groups, Group{Number: rules.Number, Rules: rules})
	}
	return nil
}

func (c *change) addCampaign(n NewCampaign) (int64, error) {
	k, err := c.draft(n)
	if err != nil {
		return 0, err
	}
	if k.Reason = "Waiting for its start date, " + k.StartAt.String(); k.StartAt == 0 {
		k.Reason = "Waiting for its claims to be picked, and to be started"
	}
	k.ID, err = c.Int(c.ctx, `INSERT INTO campaigns
		(service_id, version_id, kind, state, template_id, tag, business_user_id, reason, created, start_at)
		VALUES (?, ?, ?, ?, nullif(?, ''), ?, ?, ?, ?, ?) RETURNING id`,
		k.ServiceID, k.VersionID, k.Kind, k.State, k.TemplateID, k.Tag, k.BusinessUserID, k.Reason, c.now, k.StartAt)
	for i := 0; i < len(k.Groups) && err == nil; i++ {
		err = c.exec("INSERT INTO update_groups (campaign_id, number, rules) VALUES (?, ?, ?)", k.ID, k.Groups[i].Number, k.Groups[i].Rules)
	}
	if err == nil && k.StartAt != 0 && k.StartAt <= c.now {
		err = c.start(k)
	}
	if err != nil {
		return 0, err
	}
	return k.ID, c.audit(k.ProviderID, "campaign.add", "%d: %s update of %s to %s", k.ID, k.Kind, k.Service, k.Version)
}

// fleetWide reports whether a campaign is for all claims.
func (k *Campaign) fleetWide() bool {
	return k.Kind == Critical || k.Kind == Regular && k.BusinessUserID == 0
}

// rivals are the campaigns that a start cancels. A regular update leaves a critical one,
// which may be a fix that its later stages still need, and an install, whose units it may never reach.
func (c *change) rivals(k *Campaign) (ids []int64, err error) {
	if !k.fleetWide() {
		return nil, nil
	}
	w := where{}.and("service_id = ? AND id <> ? AND state IN ('started', 'paused')", k.ServiceID, k.ID).
		andIf(k.Kind == Regular, "kind = ? AND NOT "+isInstall, Regular)
	err = c.Select(c.ctx, &ids, "SELECT id FROM campaigns k WHERE "+w.String()+" ORDER BY id", w.args...)
	return ids, err
}

// start leaves the picking of units to the review, which it asks for.
func (c *change) start(k *Campaign) error {
	rivals, err := c.rivals(k)
	for i := 0; i < len(rivals) && err == nil; i++ {
		var rival *Campaign
		if rival, err = c.campaign(rivals[i]); err == nil {
			err = c.cancel(rival, fmt.Sprintf("Superseded by campaign %d, the %s update to %s", k.ID, k.Kind, k.Version))
		}
	}
	if err != nil {
		return err
	}
	k.Rank, err = c.Int(c.ctx, "UPDATE services SET last_rank = last_rank + 1 WHERE id = ? RETURNING last_rank", k.ServiceID)
	if err != nil {
		return err
	}
	if c.refill(k.ServiceID); k.Kind == Critical {
		c.News.Critical = k.ID
	}
	k.State, k.StartAt, k.Stage, k.Groups[0].Started = Started, c.now, 1, c.now
	return c.decide(k, verdict{"started", "", "Started"})
}
