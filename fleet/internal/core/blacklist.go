package core

import "context"

// Ban keeps a service from being installed or updated on an OEM's units.
type Ban struct {
	OEMID     int64  `json:"oemId,omitempty" db:"oem_id"`
	OEM       string `json:"oem,omitempty" readOnly:"true"`
	ServiceID int64  `json:"serviceId"`
	Service   string `json:"service,omitempty" readOnly:"true"`
	Reason    string `json:"reason,omitempty"`
	Created   Time   `json:"created,omitempty" readOnly:"true"`
}

var bans = listing{
	"entry", "b.*, o.name AS oem, s.name AS service", "blacklist b JOIN owners o ON o.id = b.oem_id JOIN services s ON s.id = b.service_id",
	"b.oem_id, b.service_id", map[string]string{"oem": "o.name", "service": "s.name", "created": "b.created"},
}

// allowed is true if the OEM of the unit u lets a service be installed. Every
// path to a unit has it: the making of an action, its offer, and its download.
func allowed(service string) string {
	return `u.oem_id IN (SELECT p.oem_id FROM partners p JOIN services ps ON ps.provider_id = p.provider_id WHERE ps.id = ` + service + `)
		AND u.oem_id NOT IN (SELECT oem_id FROM blacklist WHERE service_id = ` + service + `)`
}

// Blacklist lists an OEM's bans.
func (f *Fleet) Blacklist(ctx context.Context, a Actor, q Search) (Page[Ban], error) {
	return list[Ban](ctx, f.DB.Reader, &bans, a.owns("b.oem_id").searching(q.Search, "s.name", "b.reason"), q.Paging)
}

// AddBan cancels the service's unfinished installs too. What is installed stays.
func (f *Fleet) AddBan(ctx context.Context, a Actor, b Ban) (Ban, error) {
	err := f.change(ctx, a, func(c *change) error {
		if err := c.ownerFor(OEM, &b.OEMID); err != nil {
			return err
		} else if err := checkText("reason", b.Reason, 1024); err != nil {
			return err
		}
		s, err := get[Service](ctx, c.Reader, &services, a.sees("s.provider_id").and("s.id = ?", b.ServiceID))
		if b.Service, b.Created = s.Name, c.now; err != nil {
			return err
		} else if err := c.exec("INSERT INTO blacklist VALUES (?, ?, ?, ?)", b.OEMID, b.ServiceID, b.Reason, c.now); err != nil {
			return explain(err, "entry")
		} else if err := c.bar(b.OEMID, b.ServiceID); err != nil {
			return err
		}
		return c.audit(b.OEMID, "blacklist.add", "%s: %s", s.Name, b.Reason)
	})
	return b, err
}

// DeleteBan lets the OEM's units catch up.
func (f *Fleet) DeleteBan(ctx context.Context, a Actor, oem, service int64) error {
	return f.change(ctx, a, func(c *change) error {
		if err := c.ownerFor(OEM, &oem); err != nil {
			return err
		} else if err := c.one("entry", "DELETE FROM blacklist WHERE oem_id = ? AND service_id = ?", oem, service); err != nil {
			return err
		} else if err := c.readmit(oem, service); err != nil {
			return err
		}
		return c.audit(oem, "blacklist.delete", "service %d", service)
	})
}

const ofOEM = "unit_id IN (SELECT id FROM units WHERE oem_id = ?)"

func (c *change) bar(oem, service int64) error {
	if err := c.lock(service); err != nil {
		return err
	}
	c.refill(service)
	w := where{}.and("service_id = ? AND campaign_id IS NOT NULL AND "+ofOEM, service, oem)
	return c.withdraw(w, "The OEM does not allow this service")
}

func (c *change) readmit(oem, service int64) error {
	c.refill(service)
	return c.exec("UPDATE instances SET fresh = TRUE WHERE service_id = ? AND "+ofOEM, service, oem)
}
