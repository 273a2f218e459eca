package core

import (
	"context"

	"sm-agent/proto"
)

// Schedule is the hours in which an OEM's units may install.
type Schedule struct {
	ID            int64  `json:"id" readOnly:"true"`
	OEMID         int64  `json:"oemId,omitempty" db:"oem_id"`
	Name          string `json:"name"`
	Timetable     string `json:"timetable" example:"Mon-Fri 22:00-06:00; Sun 00:00-24:00"`
	InUTC         bool   `json:"inUtc,omitempty" doc:"The hours are UTC's everywhere, and are not moved into each unit's zone"`
	HoldsCritical bool   `json:"holdsCritical,omitempty" doc:"A critical update waits for these hours too"`
}

var schedules = listing{"schedule", "*", "schedules", "id", map[string]string{"name": "name"}}

// Schedules lists an OEM's schedules.
func (f *Fleet) Schedules(ctx context.Context, a Actor, q Search) (Page[Schedule], error) {
	return list[Schedule](ctx, f.DB.Reader, &schedules, a.owns("oem_id").searching(q.Search, "name"), q.Paging)
}

// SaveSchedule adds one or, if it has an ID, replaces it. An update that a unit has already taken keeps its hours.
func (f *Fleet) SaveSchedule(ctx context.Context, a Actor, s Schedule) (Schedule, error) {
	timetable, err := proto.ParseTimetable(s.Timetable)
	if err != nil {
		return s, refuse(Invalid, "timetable: %v", err)
	} else if len(timetable) == 0 {
		return s, refuse(Invalid, "timetable: has no window")
	} else if err := checkName("name", &s.Name); err != nil {
		return s, err
	} else if err := checkText("timetable", s.Timetable, 4096); err != nil {
		return s, err
	}
	saved := s
	err = f.change(ctx, a, func(c *change) (err error) {
		if c.News.All = true; s.ID != 0 {
			w := a.owns("oem_id").and("id = ?", s.ID)
			err = c.Get(ctx, &saved, "UPDATE schedules SET name = ?, timetable = ?, in_utc = ?, holds_critical = ? WHERE "+w.String()+" RETURNING *",
				append([]any{s.Name, s.Timetable, s.InUTC, s.HoldsCritical}, w.args...)...)
		} else if err = c.ownerFor(OEM, &s.OEMID); err == nil {
			err = c.Get(ctx, &saved, "INSERT INTO schedules (oem_id, name, timetable, in_utc, holds_critical) VALUES (?, ?, ?, ?, ?) RETURNING *",
				s.OEMID, s.Name, s.Timetable, s.InUTC, s.HoldsCritical)
		}
		if err != nil {
			return explain(err, "schedule")
		}
		return c.audit(saved.OEMID, "schedule.save", "%s: %s", s.Name, s.Timetable)
	})
	return saved, err
}

// DeleteSchedule refuses while a unit, a business user or an unfinished campaign has it.
func (f *Fleet) DeleteSchedule(ctx context.Context, a Actor, id int64) error {
	return f.change(ctx, a, func(c *change) error {
		err := c.exec(`DELETE FROM campaign_schedules WHERE schedule_id = ?
			AND campaign_id IN (SELECT id FROM campaigns WHERE state IN `+overStates+`
			AND NOT EXISTS (SELECT 1 FROM actions WHERE campaign_id = campaigns.id AND state = 'pending'))`, id)
		if err != nil {
			return err
		}
		return c.deleteOfOEM("schedules", "schedule", id)
	})
}

// CampaignSchedule is an OEM's schedule for its units in one campaign.
type CampaignSchedule struct {
	OEMID      int64 `json:"oemId,omitempty" db:"oem_id"`
	ScheduleID int64 `json:"scheduleId" doc:"0 is none"`
}

// ScheduleCampaign is the OEM's to do.
func (f *Fleet) ScheduleCampaign(ctx context.Context, a Actor, campaign int64, s CampaignSchedule) error {
	return f.change(ctx, a, func(c *change) error {
		if err := c.ownerFor(OEM, &s.OEMID); err != nil {
			return err
		} else if _, err := get[Campaign](ctx, c.Reader, &campaigns, a.seesCampaigns().and("k.id = ?", campaign)); err != nil {
			return err
		} else if err := c.checkOfOEM("schedules", "schedule", s.OEMID, s.ScheduleID); err != nil {
			return err
		}
		err := c.exec("DELETE FROM campaign_schedules WHERE campaign_id = ? AND oem_id = ?", campaign, s.OEMID)
		if c.News.All = true; err == nil && s.ScheduleID != 0 {
			err = c.exec("INSERT INTO campaign_schedules VALUES (?, ?, ?)", campaign, s.OEMID, s.ScheduleID)
		}
		if err != nil {
			return err
		}
		return c.audit(s.OEMID, "campaign.schedule", "campaign %d, schedule %d", campaign, s.ScheduleID)
	})
}
