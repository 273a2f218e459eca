package core

import (
	"cmp"
	"context"
)

// Version is one release of a service. Versions are ordered by when they were added.
type Version struct {
	ID        int64      `json:"id" readOnly:"true"`
	ServiceID int64      `json:"serviceId" readOnly:"true"`
	Label     string     `json:"label"`
	Created   Time       `json:"created" readOnly:"true"`
	Used      bool       `json:"used" readOnly:"true" doc:"A campaign has it, so it can no longer change"`
	Artifacts []Artifact `json:"artifacts" readOnly:"true" db:"-" doc:"With none, the device's package manager finds the version by name"`
}

var versions = listing{
	"version", "v.*, EXISTS (SELECT 1 FROM campaigns WHERE service_id = v.service_id AND version_id = v.id) AS used",
	"versions v JOIN services s ON s.id = v.service_id", "v.id DESC", map[string]string{"label": "v.label", "created": "v.id"},
}

// Versions lists those of a service, newest first.
func (f *Fleet) Versions(ctx context.Context, a Actor, service int64, p Paging) (Page[Version], error) {
	if _, err := f.Service(ctx, a, service); err != nil {
		return Page[Version]{}, err
	}
	page, err := list[Version](ctx, f.DB.Reader, &versions, where{}.and("s.id = ?", service), p)
	for i := 0; i < len(page.Items) && err == nil; i++ {
		page.Items[i].Artifacts, err = artifactsOf(ctx, f.DB.Reader, page.Items[i].ID)
	}
	return page, err
}

// AddVersion makes the service's latest version.
func (f *Fleet) AddVersion(ctx context.Context, a Actor, service int64, label string) (v Version, err error) {
	err = f.change(ctx, a, func(c *change) error {
		s, err := c.ownService(service)
		if err != nil {
			return err
		} else if err := cmp.Or(checkName("label", &label), checkModule(&s, label)); err != nil {
			return err
		}
		err = c.Get(ctx, &v, "INSERT INTO versions (service_id, label, created) VALUES (?, ?, ?) RETURNING *", service, label, c.now)
		if err != nil {
			return explain(err, "version")
		}
		return c.audit(s.ProviderID, "version.add", "%s %s", s.Name, label)
	})
	v.Artifacts = []Artifact{}
	return v, err
}

// changeVersion refuses once a campaign has the version: all units must get the same bytes.
func (f *Fleet) changeVersion(ctx context.Context, a Actor, id int64, action string, work func(*change) error) error {
	return f.change(ctx, a, func(c *change) error {
		w := a.sees("s.provider_id").and("v.id = ?", id)
		v, err := get[Version](ctx, c.Reader, &versions, w)
		if err != nil {
			return err
		}
		s, err := c.ownService(v.ServiceID)
		if err != nil {
			return err
		} else if v, err = get[Version](ctx, c.Reader, &versions, w); err != nil { // again, under the lock
			return err
		} else if v.Used {
			return refuse(Conflict, "a campaign has version %s, so it can no longer change", v.Label)
		} else if err := work(c); err != nil || action == "" {
			return err
		}
		return c.audit(s.ProviderID, "version.change", "%s %s: %s", s.Name, v.Label, action)
	})
}

// DeleteVersion deletes the files that nothing else has.
func (f *Fleet) DeleteVersion(ctx context.Context, a Actor, id int64) error {
	var had []string
	err := f.changeVersion(ctx, a, id, "deleted", func(c *change) error {
		if err := c.Select(ctx, &had, "DELETE FROM artifacts WHERE version_id = ? RETURNING sha256", id); err != nil {
			return err
		}
		return c.exec("DELETE FROM versions WHERE id = ?", id)
	})
	f.dropUnused(ctx, had...)
	return err
}
