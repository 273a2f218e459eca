package core

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"sm-agent/fleet/internal/db"
	"sm-agent/fleet/internal/sheet"
)

// The CSV files. An import passes over state and lastSeen, and a claim's businessUser.
var (
	unitSheet = sheet.Layout{
		Columns: []string{"oem", "name", "businessUser", "schedule", "timezone", "state", "lastSeen"}, Required: []string{"name"},
	}
	claimSheet = sheet.Layout{Columns: []string{"oem", "unit", "name", "businessUser", "lastSeen"}, Required: []string{"unit", "name"}}
	tagSheet   = sheet.Layout{
		Columns: []string{"provider", "service", "oem", "unit", "claim", "tag"}, Required: []string{"service", "unit", "claim", "tag"},
	}
)

// exportPage rows are read at a time, so that a slow client holds no connection to the database.
const exportPage = 10_000

// export writes the rows that w picks. l's key is an id, which is unique among the rows that scope picks.
func export[T any](ctx context.Context, f *Fleet, out sheet.Writer, l *listing, scope, w where, cells func(T) []string) error {
	var ids []int64
	w = scope.with(w)
	if err := f.DB.Select(ctx, &ids, fmt.Sprintf("SELECT %s FROM %s WHERE %s ORDER BY 1", l.key, l.from, w), w.args...); err != nil {
		return err
	}
	for page := range slices.Chunk(ids, exportPage) {
		var rows []T
		query := fmt.Sprintf("SELECT %s FROM %s WHERE %s AND %s IN %s ORDER BY %[4]s", l.columns, l.from, scope, l.key, db.In(page))
		if err := f.DB.Select(ctx, &rows, query, scope.args...); err != nil {
			return err
		}
		for _, row := range rows {
			out.Write(cells(row))
		}
		if err := out.Flush(); err != nil {
			return err
		}
	}
	return out.Flush()
}

func (t Time) cell() string {
	if t == 0 {
		return ""
	}
	return t.Time().Format(time.RFC3339)
}

// UnitExport has the filters of UnitQuery.
type UnitExport struct {
	UnitFilter
	Search string `query:"search"`
	State  string `query:"state" enum:"pending,approved,blocked"`
}

// ExportUnits writes an OEM's units as CSV.
func (f *Fleet) ExportUnits(ctx context.Context, a Actor, q UnitExport, out io.Writer) error {
	type row struct {
		Unit
		Schedule string
	}
	l := listing{from: "units u", key: "u.id", columns: "u.id, u.name, u.timezone, u.state, u.last_seen, " + unitNames +
		", coalesce((SELECT name FROM schedules WHERE id = u.schedule_id), '') AS schedule"}
	return export(ctx, f, unitSheet.NewWriter(out), &l, where{}, f.ownUnits(a, q.UnitFilter, q.Search, q.State), func(u row) []string {
		return []string{u.OEM, u.Name, u.BusinessUser, u.Schedule, u.Timezone, string(u.State), u.LastSeen.cell()}
	})
}

// ExportClaims writes those of an OEM, or of a provider's partners, as CSV.
func (f *Fleet) ExportClaims(ctx context.Context, a Actor, q ClaimFilter, out io.Writer) error {
	return export(ctx, f, claimSheet.NewWriter(out), &claims, where{}, f.claimsWhere(a, q), func(c Claim) []string {
		return []string{c.OEM, c.Unit, c.Name, c.BusinessUser, c.LastSeen.cell()}
	})
}

// TagExport has the filters of InstanceQuery.
type TagExport struct {
	InstanceFilter
	ServiceID int64 `query:"serviceId"`
	ClaimID   int64 `query:"claimId"`
}

// ExportTags writes a row of CSV for each desired instance, so that those with no tag can be given one.
func (f *Fleet) ExportTags(ctx context.Context, a Actor, q TagExport, out io.Writer) error {
	type row struct {
		Instance
		Provider string
	}
	l := listing{from: instanceTables, key: "i.claim_id", columns: `c.id, c.name, u.name AS unit, i.service_id, i.tag,
		(SELECT name FROM owners WHERE id = u.oem_id) AS oem, (SELECT name FROM services WHERE id = i.service_id) AS service,
		(SELECT o.name FROM services s JOIN owners o ON o.id = s.provider_id WHERE s.id = i.service_id) AS provider`}
	var ids []int64
	seen := where{}.andIf(a.OwnerKind == Provider, "provider_id = ?", a.OwnerID).andIf(q.ServiceID != 0, "id = ?", q.ServiceID)
	err := f.DB.Select(ctx, &ids, "SELECT id FROM services WHERE "+seen.String()+" ORDER BY id", seen.args...)
	w, file := f.instancesWhere(a, q.InstanceFilter).andIf(q.ClaimID != 0, "i.claim_id = ?", q.ClaimID), tagSheet.NewWriter(out)
	for i := 0; i < len(ids) && err == nil; i++ {
		err = export(ctx, f, file, &l, where{}.and("i.service_id = ?", ids[i]), w, func(i row) []string {
			return []string{i.Provider, i.Service, i.OEM, i.Unit, i.Name, i.Tag}
		})
	}
	if err != nil {
		return err
	}
	return file.Flush()
}
