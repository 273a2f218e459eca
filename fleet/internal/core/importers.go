package core

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"regexp"
	"strings"

	"sm-agent/fleet/internal/sheet"
)

// ImportUnits adds units, and changes the settings of those that exist. A column that is left out changes nothing.
func (f *Fleet) ImportUnits(ctx context.Context, a Actor, q Import, file io.Reader) (Imported, error) {
	return f.importFile(ctx, a, importKind{"units", OEM, unitSheet, func(im *importing) importer {
		return &unitImporter{
			importing: im, businessUsers: namesIn("business_users"), schedules: namesIn("schedules"), zones: map[string]bool{},
			units: newIndex(`SELECT id, name, timezone, coalesce(business_user_id, 0) AS business_user_id, coalesce(schedule_id, 0) AS schedule_id
				FROM units WHERE oem_id = ?`, func(u storedUnit) string { return u.Name }),
		}
	}}, q, file)
}

type storedUnit struct {
	ID   int64
	Name string
	UnitSettings
}

type unitImporter struct {
	*importing
	units                    index[storedUnit]
	businessUsers, schedules names
	zones                    map[string]bool // those that have been checked
	added, changed           [][]any
	moved                    []int64 // to another business user
}

// rounded is what a spreadsheet makes of a long serial number.
var rounded = regexp.MustCompile(`^\d([.,]\d+)?[Ee]\+\d+$`)

func (im *unitImporter) take(row sheet.Row, oem Owner) error {
	name := row.Get("name")
	old, exists, err := im.units.find(im.change, oem.ID, name)
	if err == nil && !exists && rounded.MatchString(name) {
		err = refuse(Invalid, "name: %.128s is a number that a spreadsheet has rounded; format the column as text", name)
	}
	if err := cmp.Or(err, checkSlug("name", &name), im.once(row, "unit", [3]string{oem.Name, name})); err != nil {
		return err
	}
	s, err := im.settings(row, oem, old.UnitSettings)
	if err != nil {
		return err
	} else if exists && s == old.UnitSettings {
		im.Unchanged++
		return nil
	}
	values := []any{oem.ID, name, string(Approved), orNull(s.BusinessUserID), orNull(s.ScheduleID), s.Timezone, int64(im.now)}
	if im.logged[oem.ID]++; !exists {
		im.Added, im.added = im.Added+1, append(im.added, values)
		return nil
	}
	if im.Changed, im.changed = im.Changed+1, append(im.changed, values); s.BusinessUserID != old.BusinessUserID {
		im.moved = append(im.moved, old.ID)
	}
	return nil
}

func (im *unitImporter) settings(row sheet.Row, oem Owner, s UnitSettings) (_ UnitSettings, err error) {
	if row.Has("businessUser") {
		s.BusinessUserID, err = im.businessUsers.id(im.change, oem, row, "businessUser")
	}
	if row.Has("schedule") && err == nil {
		s.ScheduleID, err = im.schedules.id(im.change, oem, row, "schedule")
	}
	if row.Has("timezone") && err == nil {
		if s.Timezone = row.Get("timezone"); !im.zones[s.Timezone] {
			im.zones[s.Timezone], err = true, im.checkUnit(oem.ID, UnitSettings{Timezone: s.Timezone})
		}
	}
	return s, err
}

func (im *unitImporter) write() error {
	const insert = "INSERT INTO units (oem_id, name, state, business_user_id, schedule_id, timezone, created) VALUES %s "
	added, err := im.insertAll(insert+"RETURNING id", im.added)
	if err != nil {
		return err
	}
	changed, err := im.insertAll(insert+`ON CONFLICT (oem_id, name) DO UPDATE
		SET business_user_id = excluded.business_user_id, schedule_id = excluded.schedule_id, timezone = excluded.timezone
		RETURNING id`, im.changed)
	if im.News.Units = changed; err != nil {
		return err
	} else if err := forAll("u.id", added, im.welcome); err != nil {
		return err
	}
	return forAll("u.id", im.moved, im.rehome)
}

// ImportClaims adds those that their units lack.
func (f *Fleet) ImportClaims(ctx context.Context, a Actor, q Import, file io.Reader) (Imported, error) {
	return f.importFile(ctx, a, importKind{"claims", OEM, claimSheet, func(im *importing) importer {
		return &claimImporter{importing: im, units: namesIn("units"), claims: newIndex(
			"SELECT u.name || '/' || c.name FROM "+claims.from+" WHERE u.oem_id = ?", func(path string) string { return path })}
	}}, q, file)
}

type claimImporter struct {
	*importing
	units  names
	claims index[string]
	added  [][]any
}

func (im *claimImporter) take(row sheet.Row, oem Owner) error {
	unit, name := row.Get("unit"), row.Get("name")
	id, err := im.units.id(im.change, oem, row, "unit")
	err = cmp.Or(checkName("unit", &unit), err, checkName("name", &name), im.once(row, "claim", [3]string{oem.Name, unit, name}))
	if err != nil {
		return err
	}
	_, exists, err := im.claims.find(im.change, oem.ID, unit+"/"+name)
	if exists {
		im.Unchanged++
		return err
	}
	im.logged[oem.ID]++
	im.Added, im.added = im.Added+1, append(im.added, []any{id, name})
	return err
}

func (im *claimImporter) write() error {
	added, err := im.insertAll("INSERT INTO claims (unit_id, name) VALUES %s RETURNING id", im.added)
	if err != nil {
		return err
	}
	return forAll("c.id", added, im.subscribe)
}

// ImportTags sets the tags of claims that have the service. An empty cell clears one.
func (f *Fleet) ImportTags(ctx context.Context, a Actor, q Import, file io.Reader) (Imported, error) {
	return f.importFile(ctx, a, importKind{"tags", Provider, tagSheet, func(im *importing) importer {
		return &tagImporter{importing: im, services: map[[2]string]Service{}, touched: map[int64]bool{}, instances: newIndex(
			"SELECT o.name || '/' || u.name || '/' || c.name AS path, i.claim_id, i.unit_id, i.tag FROM "+instanceTables+
				" JOIN owners o ON o.id = u.oem_id WHERE i.service_id = ?", func(t storedTag) string { return t.Path })}
	}}, q, file)
}

type storedTag struct {
	Path, Tag       string
	ClaimID, UnitID int64
}

type tagImporter struct {
	*importing
	services  map[[2]string]Service
	instances index[storedTag]
	touched   map[int64]bool
	changed   [][]any
}

// service finds one of the actor's by its name, and locks it.
func (im *tagImporter) service(provider, name string) (Service, error) {
	if s, known := im.services[[2]string{provider, name}]; known {
		return s, nil
	} else if err := cmp.Or(checkText("provider", provider, maxName), checkName("service", &name)); err != nil {
		return s, err
	}
	page, err := list[Service](im.ctx, im.Reader, &services, im.actor.owns("s.provider_id").and("s.name = ?", name).
		andIf(provider != "", "s.provider_id IN (SELECT id FROM owners WHERE name = ?)", strings.ToLower(provider)), Paging{})
	if err != nil {
		return Service{}, err
	} else if page.Total == 0 {
		return Service{}, refuse(Invalid, "service: there is none named %q", name)
	} else if page.Total > 1 {
		return Service{}, refuse(Invalid, "service: %d providers have one named %q; add the column provider", page.Total, name)
	}
	im.services[[2]string{provider, name}] = page.Items[0]
	return page.Items[0], im.lock(page.Items[0].ID)
}

func (im *tagImporter) take(row sheet.Row, oem Owner) error {
	s, err := im.service(row.Get("provider"), row.Get("service"))
	unit, tag := row.Get("unit"), row.Get("tag")
	if err := cmp.Or(err, checkSlug("unit", &unit), checkText("tag", tag, maxName)); err != nil {
		return err
	}
	old, found, err := im.instances.find(im.change, s.ID, oem.Name+"/"+unit+"/"+row.Get("claim"))
	if err != nil {
		return err
	} else if !found {
		return refuse(Invalid, "claim: there is no %.128q on the unit %s that has the service %s", row.Get("claim"), unit, s.Name)
	} else if err := im.once(row, "claim and service", [3]string{fmt.Sprint(s.ID), old.Path}); err != nil {
		return err
	}
	switch {
	case sheet.Key(tag) == sheet.Key(old.Tag):
		im.Unchanged++
		return nil
	case old.Tag == "":
		im.Added++
	default:
		im.Changed++
	}
	im.logged[s.ProviderID]++
	im.touched[s.ID], im.changed = true, append(im.changed, []any{s.ID, old.ClaimID, old.UnitID, tag, false})
	return nil
}

func (im *tagImporter) write() error {
	for service := range im.touched {
		im.refill(service)
	}
	_, err := im.insertAll(`INSERT INTO instances (service_id, claim_id, unit_id, tag, fresh) VALUES %s
		ON CONFLICT (service_id, claim_id) DO UPDATE SET tag = excluded.tag RETURNING claim_id`, im.changed)
	return err
}
