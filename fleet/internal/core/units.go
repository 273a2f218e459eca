package core

import (
	"context"
	"database/sql/driver"
	"fmt"
	_ "time/tzdata" // a container may have none

	"sm-agent/fleet/internal/db"
	"sm-agent/internal/zone"
)

// UnitState says whether a unit is served.
type UnitState string

// A pending unit has asked to be approved.
const (
	Pending  UnitState = "pending"
	Approved UnitState = "approved"
	Blocked  UnitState = "blocked"
)

// Attributes is what a device says of itself.
type Attributes map[string]string

// The attributes that the server reads: the agent's version, and its CPU.
const (
	AgentAttribute = "sm-agent"
	ArchAttribute  = "arch"
)

// Scan implements sql.Scanner.
func (a *Attributes) Scan(column any) error {
	*a = nil
	return db.ScanJSON(a, column)
}

// Value implements driver.Valuer.
func (a Attributes) Value() (driver.Value, error) { return db.ValueJSON(a) }

// UnitSettings is what an OEM says of a unit.
type UnitSettings struct {
	BusinessUserID int64  `json:"businessUserId,omitempty"`
	ScheduleID     int64  `json:"scheduleId,omitempty"`
	Timezone       string `json:"timezone,omitempty" doc:"For its schedule. If it is empty, the unit's own is used"`
}

// Unit is a device.
type Unit struct {
	ID    int64  `json:"id" readOnly:"true"`
	OEMID int64  `json:"oemId,omitempty" db:"oem_id"`
	Name  string `json:"name" doc:"The device's id in its URL"`
	UnitSettings
	OEM          string     `json:"oem" readOnly:"true"`
	BusinessUser string     `json:"businessUser,omitempty" readOnly:"true"`
	State        UnitState  `json:"state" readOnly:"true" enum:"pending,approved,blocked"`
	Enrolled     bool       `json:"enrolled" readOnly:"true" doc:"It has a token"`
	AskingHash   string     `json:"asking,omitempty" readOnly:"true" doc:"The SHA-256 of the token of a device that waits for approval"`
	Online       bool       `json:"online" readOnly:"true" db:"-"`
	LastSeen     Time       `json:"lastSeen,omitempty" readOnly:"true"`
	Created      Time       `json:"created" readOnly:"true"`
	Attributes   Attributes `json:"attributes,omitempty" readOnly:"true"`
}

var units = listing{
	"unit",
	`u.id, u.oem_id, u.name, u.state, u.timezone, u.asking_hash, u.last_seen, u.created, u.attributes, u.token_hash <> '' AS enrolled,
	coalesce(u.business_user_id, 0) AS business_user_id, coalesce(u.schedule_id, 0) AS schedule_id, ` + unitNames,
	"units u", "u.id", map[string]string{"name": "u.name", "state": "u.state", "lastSeen": "u.last_seen", "created": "u.created"},
}

const unitNames = `(SELECT name FROM owners WHERE id = u.oem_id) AS oem,
	coalesce((SELECT name FROM business_users WHERE id = u.business_user_id), '') AS business_user`

// UnitFilter picks units. What is left empty picks all.
type UnitFilter struct {
	OEMID          int64  `json:"oemId,omitempty" query:"oemId"`
	BusinessUserID int64  `json:"businessUserId,omitempty" query:"businessUserId"`
	Presence       string `json:"presence,omitempty" query:"presence" enum:"online,offline"`
}

func (f *Fleet) unitsWhere(q UnitFilter) where {
	return where{}.andIf(q.OEMID != 0, "u.oem_id = ?", q.OEMID).andIf(q.BusinessUserID != 0, "u.business_user_id = ?", q.BusinessUserID).
		andIf(q.Presence == "online", "u.last_seen >= ?", f.onlineSince()).andIf(q.Presence == "offline", "u.last_seen < ?", f.onlineSince())
}

// ownUnits takes an approved unit as pending too while a device asks to be it.
func (f *Fleet) ownUnits(a Actor, q UnitFilter, search, state string) where {
	asking := state == string(Pending)
	return a.owns("u.oem_id").with(f.unitsWhere(q)).searching(search, "u.name").
		andIf(asking, "u.asking_hash <> ''").andIf(state != "" && !asking, "u.state = ?", state)
}

// UnitQuery asks for a page of units.
type UnitQuery struct {
	Search
	UnitFilter
	State string `query:"state" enum:"pending,approved,blocked" doc:"pending is each unit with a device that waits for approval"`
}

// Units lists an OEM's units.
func (f *Fleet) Units(ctx context.Context, a Actor, q UnitQuery) (Page[Unit], error) {
	page, err := list[Unit](ctx, f.DB.Reader, &units, f.ownUnits(a, q.UnitFilter, q.Search.Search, q.State), q.Paging)
	for i := range page.Items {
		page.Items[i].Online = page.Items[i].LastSeen >= f.onlineSince()
	}
	return page, err
}

// Unit returns one of an OEM's units.
func (f *Fleet) Unit(ctx context.Context, a Actor, id int64) (Unit, error) {
	u, err := get[Unit](ctx, f.DB.Reader, &units, a.owns("u.oem_id").and("u.id = ?", id))
	u.Online = u.LastSeen >= f.onlineSince()
	return u, err
}

// AddUnit makes a unit ahead of its device, with a claim of the same name.
func (f *Fleet) AddUnit(ctx context.Context, a Actor, u Unit) (Unit, error) {
	err := f.change(ctx, a, func(c *change) (err error) {
		if err := c.ownerFor(OEM, &u.OEMID); err != nil {
			return err
		} else if err := c.checkUnit(u.OEMID, u.UnitSettings); err != nil {
			return err
		} else if u.ID, err = c.addUnit(u.OEMID, u.Name, Approved, u.UnitSettings); err != nil {
			return err
		} else if err := c.welcome(where{}.and("u.id = ?", u.ID)); err != nil {
			return err
		}
		return c.audit(u.OEMID, "unit.add", "%s", u.Name)
	})
	if err != nil {
		return u, err
	}
	return f.Unit(ctx, a, u.ID)
}

func (c *change) addUnit(oem int64, name string, state UnitState, s UnitSettings) (int64, error) {
	if err := checkSlug("name", &name); err != nil {
		return 0, err
	}
	id, err := c.Int(c.ctx, `INSERT INTO units (oem_id, name, state, business_user_id, schedule_id, timezone, created)
		VALUES (?, ?, ?, ?, ?, ?, ?) RETURNING id`,
		oem, name, state, orNull(s.BusinessUserID), orNull(s.ScheduleID), s.Timezone, c.now)
	return id, explain(err, "unit")
}

func (c *change) checkUnit(oem int64, s UnitSettings) error {
	if _, err := zone.Load(s.Timezone); err != nil {
		return refuse(Invalid, "timezone: %v", err)
	} else if err := c.checkOfOEM("business_users", "business user", oem, s.BusinessUserID); err != nil {
		return err
	}
	return c.checkOfOEM("schedules", "schedule", oem, s.ScheduleID)
}

// changeUnit changes one of the actor's units, and logs it.
func (f *Fleet) changeUnit(ctx context.Context, a Actor, id int64, action string, work func(*change, Unit) error) error {
	return f.change(ctx, a, func(c *change) error {
		u, err := get[Unit](ctx, c.Reader, &units, a.owns("u.oem_id").and("u.id = ?", id))
		if c.News.Units = append(c.News.Units, id); err != nil {
			return err
		} else if err := work(c, u); err != nil {
			return err
		}
		return c.audit(u.OEMID, "unit."+action, "%s", u.Name)
	})
}

// SetUnit replaces a unit's settings.
func (f *Fleet) SetUnit(ctx context.Context, a Actor, id int64, s UnitSettings) error {
	return f.changeUnit(ctx, a, id, "save", func(c *change, u Unit) error {
		if err := c.checkUnit(u.OEMID, s); err != nil {
			return err
		}
		err := c.exec("UPDATE units SET business_user_id = ?, schedule_id = ?, timezone = ? WHERE id = ?",
			orNull(s.BusinessUserID), orNull(s.ScheduleID), s.Timezone, id)
		if err != nil || s.BusinessUserID == u.BusinessUserID {
			return err
		}
		return c.rehome(where{}.and("u.id = ?", id))
	})
}

// rehome is for the units u whose business user has changed. The old one's install may not have reached them.
func (c *change) rehome(w where) error {
	if err := c.freshen(w); err != nil {
		return err
	}
	return c.subscribe(w.and("b.business_user_id IS NOT NULL"))
}

// ApproveUnit lets in the device that has asked, or one that was blocked.
func (f *Fleet) ApproveUnit(ctx context.Context, a Actor, id int64) error {
	return f.changeUnit(ctx, a, id, "approve", func(c *change, u Unit) error {
		err := c.exec("UPDATE units SET state = ?, token_hash = coalesce(nullif(?, ''), token_hash), asking_hash = '' WHERE id = ?",
			Approved, u.AskingHash, id)
		if err != nil || u.State == Approved {
			return err
		}
		w := where{}.and("u.id = ?", id)
		if n, err := c.Int(ctx, "SELECT count(*) FROM claims WHERE unit_id = ?", id); err != nil {
			return err
		} else if n > 0 { // they have had their subscriptions, and what was taken from them since must not come back
			return c.freshen(w)
		}
		return c.welcome(w)
	})
}

// BlockUnit refuses a unit's requests, and takes it out of its campaigns.
func (f *Fleet) BlockUnit(ctx context.Context, a Actor, id int64) error {
	return f.changeUnit(ctx, a, id, "block", func(c *change, _ Unit) error {
		if err := c.exec("UPDATE units SET state = ?, asking_hash = '' WHERE id = ?", Blocked, id); err != nil {
			return err
		}
		return c.withdraw(where{}.and("unit_id = ? AND campaign_id IS NOT NULL", id), "The unit was blocked")
	})
}

// DeleteUnit forgets a unit, its claims and its history.
func (f *Fleet) DeleteUnit(ctx context.Context, a Actor, id int64) error {
	return f.changeUnit(ctx, a, id, "delete", func(c *change, _ Unit) error {
		if err := c.outdate(where{}.and("unit_id = ?", id)); err != nil {
			return err
		}
		return c.exec("DELETE FROM units WHERE id = ?", id)
	})
}

// IssueUnitToken replaces a unit's token with one for a device that cannot make its own.
func (f *Fleet) IssueUnitToken(ctx context.Context, a Actor, id int64) (Secret, error) {
	s := Secret{id, newToken("smu")}
	return s, f.changeUnit(ctx, a, id, "token", func(c *change, _ Unit) error {
		return c.exec("UPDATE units SET token_hash = ?, asking_hash = '' WHERE id = ?", HashToken(s.Secret), id)
	})
}

// RevokeUnitToken lets a reflashed device enrol again.
func (f *Fleet) RevokeUnitToken(ctx context.Context, a Actor, id int64) error {
	return f.changeUnit(ctx, a, id, "revoke", func(c *change, _ Unit) error {
		return c.exec("UPDATE units SET token_hash = '', attributes = '' WHERE id = ?", id)
	})
}

// welcome is for the units u that have become approved. One with no claim gets
// one of its own name, and each claim gets what it has been subscribed to.
func (c *change) welcome(w where) error {
	err := c.exec(fmt.Sprintf(`INSERT INTO claims (unit_id, name) SELECT u.id, u.name FROM units u
		WHERE %s AND NOT EXISTS (SELECT 1 FROM claims WHERE unit_id = u.id)`, w), w.args...)
	if err != nil {
		return err
	}
	if err := c.freshen(w); err != nil {
		return err
	}
	return c.subscribe(w)
}

// freshen makes late units of the units u.
func (c *change) freshen(w where) error {
	return c.refillEach(fmt.Sprintf(`UPDATE instances SET fresh = TRUE
		WHERE unit_id IN (SELECT u.id FROM units u WHERE %s) RETURNING service_id`, w), w.args...)
}
