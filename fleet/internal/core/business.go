package core

import "context"

// BusinessUser is a customer of an OEM, and so a group of its units.
type BusinessUser struct {
	ID         int64  `json:"id" readOnly:"true"`
	OEMID      int64  `json:"oemId,omitempty" db:"oem_id"`
	Name       string `json:"name"`
	ScheduleID int64  `json:"scheduleId,omitempty"`
	Units      int64  `json:"units" readOnly:"true"`
}

var businessUsers = listing{
	"business user",
	"b.id, b.oem_id, b.name, coalesce(b.schedule_id, 0) AS schedule_id, (SELECT count(*) FROM units WHERE business_user_id = b.id) AS units",
	"business_users b", "b.id", map[string]string{"name": "b.name"},
}

// BusinessUsers lists those of an OEM, or of a provider's partners.
func (f *Fleet) BusinessUsers(ctx context.Context, a Actor, q Search) (Page[BusinessUser], error) {
	return list[BusinessUser](ctx, f.DB.Reader, &businessUsers, a.sees("b.oem_id").searching(q.Search, "b.name"), q.Paging)
}

// SaveBusinessUser adds one or, if it has an ID, replaces it.
func (f *Fleet) SaveBusinessUser(ctx context.Context, a Actor, b BusinessUser) (saved BusinessUser, err error) {
	err = f.change(ctx, a, func(c *change) (err error) {
		if saved = b; b.ID == 0 {
			err = c.ownerFor(OEM, &saved.OEMID)
		} else {
			saved, err = get[BusinessUser](ctx, c.Reader, &businessUsers, a.owns("b.oem_id").and("b.id = ?", b.ID))
		}
		if saved.Name, saved.ScheduleID = b.Name, b.ScheduleID; err != nil {
			return err
		} else if err := checkName("name", &saved.Name); err != nil {
			return err
		} else if err := c.checkOfOEM("schedules", "schedule", saved.OEMID, b.ScheduleID); err != nil {
			return err
		}
		if c.News.All = b.ID != 0; b.ID == 0 {
			err = c.Get(ctx, &saved.ID, "INSERT INTO business_users (oem_id, name, schedule_id) VALUES (?, ?, ?) RETURNING id",
				saved.OEMID, saved.Name, orNull(b.ScheduleID))
		} else {
			err = c.exec("UPDATE business_users SET name = ?, schedule_id = ? WHERE id = ?", saved.Name, orNull(b.ScheduleID), b.ID)
		}
		if err != nil {
			return explain(err, "business user")
		}
		return c.audit(saved.OEMID, "business_user.save", "%s, schedule %d", saved.Name, b.ScheduleID)
	})
	return saved, err
}

// DeleteBusinessUser refuses while it has units, subscriptions or provisioning tokens.
func (f *Fleet) DeleteBusinessUser(ctx context.Context, a Actor, id int64) error {
	return f.change(ctx, a, func(c *change) error { return c.deleteOfOEM("business_users", "business user", id) })
}
