package core

import (
	"context"
	"slices"
	"strings"
)

// OwnerKind is one of the two kinds of organisation.
type OwnerKind string

// A provider owns services, templates and campaigns. An OEM owns units, and all that is about them.
const (
	Provider OwnerKind = "provider"
	OEM      OwnerKind = "oem"
)

// Owner is a service provider or an OEM.
type Owner struct {
	ID            int64     `json:"id" readOnly:"true"`
	Kind          OwnerKind `json:"kind" enum:"provider,oem"`
	Name          string    `json:"name" doc:"An OEM's name is the tenant in its devices' URL"`
	TakesRequests bool      `json:"takesRequests,omitempty" doc:"Devices with no provisioning token may ask this OEM for approval"`
}

var owners = listing{"owner", "o.*", "owners o", "o.id", map[string]string{"name": "o.name", "kind": "o.kind"}}

// Owners lists the actor's owner and its partners.
func (f *Fleet) Owners(ctx context.Context, a Actor, q Search) (Page[Owner], error) {
	return list[Owner](ctx, f.DB.Reader, &owners, a.sees("o.id").searching(q.Search, "o.name"), q.Paging)
}

// AddOwner gives a provider the template canary too.
func (f *Fleet) AddOwner(ctx context.Context, a Actor, o Owner) (Owner, error) {
	o.Name = strings.ToLower(o.Name)
	if a.Role != Admin {
		return o, refuse(Forbidden, "only an admin can add an owner")
	} else if err := checkSlug("name", &o.Name); err != nil {
		return o, err
	} else if slices.Contains([]string{"api", "app", "login"}, o.Name) {
		return o, refuse(Invalid, "name: %q is a path of the server itself", o.Name)
	}
	err := f.change(ctx, a, func(c *change) error {
		err := c.Get(ctx, &o.ID, "INSERT INTO owners (kind, name, takes_requests) VALUES (?, ?, ?) RETURNING id", o.Kind, o.Name, o.TakesRequests)
		if err == nil && o.Kind == Provider {
			err = c.saveTemplate(canary(o.ID))
		}
		if err != nil {
			return explain(err, "owner")
		}
		return c.audit(o.ID, "owner.add", "%s %s", o.Kind, o.Name)
	})
	return o, err
}

// TakeRequests says whether devices may ask an OEM for approval.
func (f *Fleet) TakeRequests(ctx context.Context, a Actor, oem int64, takes bool) error {
	return f.change(ctx, a, func(c *change) error {
		if err := c.ownerFor(OEM, &oem); err != nil {
			return err
		} else if err := c.exec("UPDATE owners SET takes_requests = ? WHERE id = ?", takes, oem); err != nil {
			return err
		}
		return c.audit(oem, "owner.requests", "%t", takes)
	})
}

// Partner is an OEM's leave for a provider to see its claims, and to put services on them.
type Partner struct {
	OEMID      int64  `json:"oemId,omitempty" db:"oem_id"`
	OEM        string `json:"oem,omitempty" readOnly:"true"`
	ProviderID int64  `json:"providerId,omitempty" readOnly:"true"`
	Provider   string `json:"provider"`
}

var partners = listing{
	"partner", "p.*, o.name AS oem, v.name AS provider", "partners p JOIN owners o ON o.id = p.oem_id JOIN owners v ON v.id = p.provider_id",
	"p.oem_id, p.provider_id", map[string]string{"oem": "o.name", "provider": "v.name"},
}

// Partners lists the partnerships that the actor's owner is in.
func (f *Fleet) Partners(ctx context.Context, a Actor, q Search) (Page[Partner], error) {
	w := where{}.andIf(a.Role != Admin, "p.oem_id = ? OR p.provider_id = ?", a.OwnerID, a.OwnerID)
	return list[Partner](ctx, f.DB.Reader, &partners, w.searching(q.Search, "o.name", "v.name"), q.Paging)
}

// AddPartner is the OEM's to do. It names the provider, which it cannot see yet.
func (f *Fleet) AddPartner(ctx context.Context, a Actor, p Partner) (Partner, error) {
	err := f.change(ctx, a, func(c *change) error {
		if err := c.ownerFor(OEM, &p.OEMID); err != nil {
			return err
		}
		name := tidy(strings.ToLower(strings.TrimSpace(p.Provider)), maxName)
		if err := c.Get(ctx, &p.ProviderID, "SELECT id FROM owners WHERE kind = ? AND name = ?", Provider, name); err != nil {
			return explain(err, "provider")
		} else if err := c.exec("INSERT INTO partners VALUES (?, ?)", p.OEMID, p.ProviderID); err != nil {
			return explain(err, "partner")
		} else if err := c.eachService(p.ProviderID, func(service int64) error { return c.readmit(p.OEMID, service) }); err != nil {
			return err
		}
		return c.audit(p.OEMID, "partner.add", "%s", name)
	})
	return p, err
}

// DeletePartner has the effect of putting all the provider's services on the blacklist.
func (f *Fleet) DeletePartner(ctx context.Context, a Actor, oem, provider int64) error {
	return f.change(ctx, a, func(c *change) error {
		if err := c.ownerFor(OEM, &oem); err != nil {
			return err
		} else if err := c.one("partner", "DELETE FROM partners WHERE oem_id = ? AND provider_id = ?", oem, provider); err != nil {
			return err
		} else if err := c.eachService(provider, func(service int64) error { return c.bar(oem, service) }); err != nil {
			return err
		}
		return c.audit(oem, "partner.delete", "provider %d", provider)
	})
}

func (c *change) eachService(provider int64, do func(service int64) error) error {
	var ids []int64
	err := c.Select(c.ctx, &ids, "SELECT id FROM services WHERE provider_id = ? ORDER BY id", provider)
	for i := 0; i < len(ids) && err == nil; i++ {
		err = do(ids[i])
	}
	return err
}
