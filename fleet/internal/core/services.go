package core

import (
	"cmp"
	"context"

	"sm-agent/proto"
)

// Service is a piece of software that a provider offers.
type Service struct {
	ID           int64  `json:"id" readOnly:"true"`
	ProviderID   int64  `json:"providerId,omitempty"`
	Provider     string `json:"provider" readOnly:"true"`
	Name         string `json:"name" doc:"The module's name on the device"`
	SoftwareType string `json:"softwareType,omitempty" doc:"The plugin that installs it, such as apt, archive or sm-agent"`
	Description  string `json:"description,omitempty"`
	Latest       string `json:"latest,omitempty" readOnly:"true" doc:"The version that was added last"`
}

var services = listing{
	"service", `s.id, s.provider_id, s.name, s.software_type, s.description, (SELECT name FROM owners WHERE id = s.provider_id) AS provider,
		coalesce((SELECT label FROM versions WHERE service_id = s.id ORDER BY id DESC LIMIT 1), '') AS latest`,
	"services s", "s.id", map[string]string{"name": "s.name", "softwareType": "s.software_type"},
}

// Services lists a provider's, or those of an OEM's partners.
func (f *Fleet) Services(ctx context.Context, a Actor, q Search) (Page[Service], error) {
	return list[Service](ctx, f.DB.Reader, &services, a.sees("s.provider_id").searching(q.Search, "s.name"), q.Paging)
}

// Service returns one service.
func (f *Fleet) Service(ctx context.Context, a Actor, id int64) (Service, error) {
	return get[Service](ctx, f.DB.Reader, &services, a.sees("s.provider_id").and("s.id = ?", id))
}

// ownService locks one of the actor's own services.
func (c *change) ownService(id int64) (Service, error) {
	s, err := get[Service](c.ctx, c.Reader, &services, c.actor.sees("s.provider_id").and("s.id = ?", id))
	if err != nil {
		return s, err
	} else if c.actor.OwnerKind == OEM {
		return s, refuse(Forbidden, "only its provider can do that to a service")
	}
	return s, c.lock(id)
}

// checkModule refuses what the agent would.
func checkModule(s *Service, version string) error {
	module := proto.Module{Name: s.Name, Version: version, Action: proto.Install}
	op := proto.Operation{Kind: proto.KindUpdate, Groups: []proto.Group{{Type: s.SoftwareType, Modules: []proto.Module{module}}}}
	if err := op.Validate(); err != nil {
		return refuse(Invalid, "a device would refuse it: %v", err)
	}
	return nil
}

// AddService makes a service, which has no version yet.
func (f *Fleet) AddService(ctx context.Context, a Actor, s Service) (Service, error) {
	s.SoftwareType = cmp.Or(s.SoftwareType, proto.DefaultType)
	err := cmp.Or(checkName("name", &s.Name), checkName("softwareType", &s.SoftwareType),
		checkText("description", s.Description, 1024), checkModule(&s, ""))
	if err != nil {
		return s, err
	}
	err = f.change(ctx, a, func(c *change) (err error) {
		if err := c.ownerFor(Provider, &s.ProviderID); err != nil {
			return err
		}
		s.ID, err = c.Int(ctx, "INSERT INTO services (provider_id, name, software_type, description) VALUES (?, ?, ?, ?) RETURNING id",
			s.ProviderID, s.Name, s.SoftwareType, s.Description)
		if err != nil {
			return explain(err, "service")
		}
		return c.audit(s.ProviderID, "service.add", "%s (%s)", s.Name, s.SoftwareType)
	})
	if err != nil {
		return s, err
	}
	return f.Service(ctx, a, s.ID)
}

// DeleteService refuses while the service has a version or a claim.
func (f *Fleet) DeleteService(ctx context.Context, a Actor, id int64) error {
	return f.change(ctx, a, func(c *change) error {
		s, err := c.ownService(id)
		for _, table := range []string{"blacklist", "installs", "actions"} {
			if err == nil {
				err = c.exec("DELETE FROM "+table+" WHERE service_id = ?", id)
			}
		}
		if err != nil {
			return err
		} else if err := c.one("service", "DELETE FROM services WHERE id = ?", id); err != nil {
			return err
		}
		return c.audit(s.ProviderID, "service.delete", "%s", s.Name)
	})
}
