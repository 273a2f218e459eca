package core

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"sm-agent/fleet/internal/db"
	"sm-agent/internal/zone"
	"sm-agent/proto"
)

// Work is an action, as its device needs it.
type Work struct {
	ID, UnitID           int64
	State                ActionState
	ServiceID, VersionID int64
	SoftwareType, Name   string
	Version              string
	Remove, Critical     bool
	Held                 bool // its campaign is paused, or the OEM does not allow it
	KeepsGoing           bool // the device has refused to cancel it
	Timetable, Timezone  string
	InUTC, HoldsCritical bool
	// Artifact is set by Fetch, unless the version has none.
	Artifact *Artifact `db:"-"`
}

// A unit's own schedule comes first, then the campaign's, then its business user's.
var workQuery = `SELECT a.id, a.unit_id, a.state, a.keeps_going, a.service_id, s.software_type, s.name,
		a.campaign_id IS NULL AS remove, u.timezone,
		coalesce(v.id, 0) AS version_id, coalesce(v.label, '') AS version, coalesce(k.kind = 'critical', FALSE) AS critical,
		k.id IS NOT NULL AND (k.state = 'paused' OR NOT (` + allowed("a.service_id") + `)) AS held,
		coalesce(h.timetable, '') AS timetable, coalesce(h.in_utc, FALSE) AS in_utc, coalesce(h.holds_critical, FALSE) AS holds_critical
	FROM actions a JOIN units u ON u.id = a.unit_id JOIN services s ON s.id = a.service_id
		LEFT JOIN campaigns k ON k.id = a.campaign_id LEFT JOIN versions v ON v.id = k.version_id
		LEFT JOIN schedules h ON h.id = coalesce(u.schedule_id,
			(SELECT schedule_id FROM campaign_schedules WHERE campaign_id = k.id AND oem_id = u.oem_id),
			(SELECT schedule_id FROM business_users WHERE id = u.business_user_id))
	WHERE a.unit_id %s AND a.state IN ` + openStates + ` ORDER BY a.id`

// openWork returns the open actions of units, oldest first, each with the hours and zone that apply to it.
func (f *Fleet) openWork(ctx context.Context, units ...int64) (all []Work, err error) {
	if len(units) == 1 { // one text for all, whose plan PostgreSQL keeps
		err = f.DB.Select(ctx, &all, fmt.Sprintf(workQuery, "= ?"), units[0])
	} else {
		err = f.DB.Select(ctx, &all, fmt.Sprintf(workQuery, "IN "+db.In(units)))
	}
	for i := range all {
		w := &all[i]
		if w.Timezone = cmp.Or(w.Timezone, "local"); w.InUTC {
			w.Timezone = "UTC"
		}
		if w.Timetable == "" || w.Critical && !w.HoldsCritical {
			w.Timetable, w.Timezone = "", ""
		}
	}
	return all, err
}

// Offer is what a poll is told.
type Offer struct {
	// Action is 0 if there is none. With Cancel, the device is asked to give it up.
	Action int64
	Cancel bool
	// Until is when the offer changes by itself, as a window opens or shuts. Zero is never; any other change is in the db's News.
	Until time.Time
}

// Next returns what a device should do next.
func (f *Fleet) Next(ctx context.Context, d *Device) (Offer, error) {
	work, err := f.currentWork(ctx, d.ID)
	return f.offer(d, work[d.ID]), err
}

// Standing is a device, and what it should do next.
type Standing struct {
	Device
	Offer `db:"-"`
}

// Standings is Next for many at once. It leaves out those that are no longer approved.
func (f *Fleet) Standings(ctx context.Context, units []int64) (all []Standing, err error) {
	err = f.DB.Select(ctx, &all,
		"SELECT id, token_hash, last_seen, attributes FROM units WHERE state = ? AND id IN "+db.In(units), Approved)
	if err != nil {
		return nil, err
	}
	work, err := f.currentWork(ctx, units...)
	for i := range all {
		all[i].Offer = f.offer(&all[i].Device, work[all[i].ID])
	}
	return all, err
}

// currentWork is openWork by unit, after it has ended the actions that are superseded.
func (f *Fleet) currentWork(ctx context.Context, units ...int64) (map[int64][]Work, error) {
	all, err := f.openWork(ctx, units...)
	byUnit := map[int64][]Work{}
	for _, w := range all {
		byUnit[w.UnitID] = append(byUnit[w.UnitID], w)
	}
	var old []int64
	for _, work := range byUnit {
		old = append(old, superseded(work)...)
	}
	if err != nil || old == nil {
		return byUnit, err
	} else if err := f.change(ctx, system, func(c *change) error { return c.supersede(old) }); err != nil {
		return nil, err
	}
	return f.currentWork(ctx, units...)
}

func (f *Fleet) offer(d *Device, all []Work) (o Offer) {
	all = slices.DeleteFunc(all, func(w Work) bool { return w.State == Waiting && (w.Held || !d.IsAgent() && !f.inWindow(&w, &o.Until)) })
	// The agent takes several actions, and orders them itself. Other clients take one to its end.
	place := func(w Work) int {
		return slices.Index([]bool{
			w.State == Canceling, w.State == Running && !d.IsAgent(), w.State == Waiting && w.Critical, w.State == Waiting, w.Critical, true,
		}, true)
	}
	if len(all) > 0 {
		first := slices.MinFunc(all, func(a, b Work) int { return cmp.Or(place(a)-place(b), cmp.Compare(a.ID, b.ID)) })
		o.Action, o.Cancel = first.ID, first.State == Canceling
	}
	return o
}

// superseded returns the actions that a later one for the same service has made needless.
func superseded(all []Work) (ids []int64) {
	for i, w := range all {
		if w.State != Canceling && !w.KeepsGoing && slices.ContainsFunc(all[i+1:], func(later Work) bool {
			return later.ServiceID == w.ServiceID && (later.State == Running || later.State == Waiting && !later.Held)
		}) {
			ids = append(ids, w.ID)
		}
	}
	return ids
}

func (c *change) supersede(ids []int64) error {
	return c.touch(`UPDATE actions SET state = CASE WHEN state = 'pending' THEN 'superseded' ELSE 'canceling' END, detail = ?, updated = ?
		WHERE state IN ('pending', 'running') AND id IN `+db.In(ids)+" RETURNING unit_id", "A later action has taken its place", c.now)
}

// inWindow keeps the schedule for a client that cannot, and brings until forward to the next look.
func (f *Fleet) inWindow(w *Work, until *time.Time) bool {
	timetable, err := proto.ParseTimetable(w.Timetable)
	if w.Timetable == "" || err != nil {
		return true
	}
	location, err := zone.Load(w.Timezone)
	if err != nil || w.Timezone == "local" { // the device's own is not known here
		location = time.UTC
	}
	now := f.Clock().In(location)
	open, look := timetable.Open(now), timetable.Next(now)
	if open {
		look = now.Add(time.Second)
	}
	if until.IsZero() || look.Before(*until) {
		*until = look
	}
	return open
}

// Fetch returns one of a device's open actions, which from then on is running.
func (f *Fleet) Fetch(ctx context.Context, d *Device, action int64) (*Work, error) {
	all, err := f.openWork(ctx, d.ID)
	i := slices.IndexFunc(all, func(w Work) bool { return w.ID == action && (w.State != Waiting || !w.Held) })
	if err != nil {
		return nil, err
	} else if i < 0 {
		return nil, errNoAction
	}
	w := &all[i]
	artifacts, err := artifactsOf(ctx, f.DB.Reader, w.VersionID)
	if err != nil {
		return nil, err
	}
	arch := d.Attributes[ArchAttribute]
	if i := slices.IndexFunc(artifacts, func(a Artifact) bool { return a.Arch == arch || a.Arch == "" }); i >= 0 {
		w.Artifact = &artifacts[i]
	} else if len(artifacts) > 0 {
		lack := Feedback{Action: action, State: Failed, Detail: fmt.Sprintf("Version %s has no artifact for the unit's arch %q", w.Version, arch)}
		return nil, cmp.Or(f.Report(ctx, d.ID, lack), errNoAction)
	}
	if w.State != Waiting {
		return w, nil
	}
	return w, f.change(ctx, system, func(c *change) error {
		c.News.Units = []int64{d.ID}
		return c.one("open action", "UPDATE actions SET state = 'running', updated = ? WHERE id = ? AND state IN ('pending', 'running')",
			c.now, action)
	})
}

var errNoAction = refuse(NotFound, "there is no such open action")

// ArtifactFor returns an artifact, if the device has fetched an action for it and the OEM still allows that.
func (f *Fleet) ArtifactFor(ctx context.Context, unit, version int64, filename, arch string) (a Artifact, err error) {
	err = f.DB.Get(ctx, &a, `SELECT r.* FROM actions a JOIN units u ON u.id = a.unit_id JOIN campaigns k ON k.id = a.campaign_id
			JOIN artifacts r ON r.version_id = k.version_id
		WHERE a.unit_id = ? AND a.state = 'running' AND r.version_id = ? AND r.filename = ? AND r.arch IN (?, '') AND `+allowed("a.service_id")+`
		ORDER BY r.arch DESC`, unit, version, tidy(filename, maxName), arch)
	return a, explain(err, "artifact")
}
