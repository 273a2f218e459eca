package core_test

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

type importFunc = func(context.Context, core.Actor, core.Import, io.Reader) (core.Imported, error)

func wantImport(w *ft.World, take importFunc, a core.Actor, file string, want core.Imported) {
	w.T.Helper()
	want.Rows = want.Added + want.Changed + want.Unchanged
	for _, dry := range []bool{true, false} { // had the dry run changed anything, the real one would count otherwise
		got, err := take(w.Ctx, a, core.Import{DryRun: dry}, strings.NewReader(file))
		ft.Check(w.T, err)
		ft.Want(w.T, "rows", got, want)
	}
}

func exported[Q any](w *ft.World, export func(context.Context, core.Actor, Q, io.Writer) error, a core.Actor, q Q) string {
	var file strings.Builder
	ft.Check(w.T, export(w.Ctx, a, q, &file))
	return strings.ReplaceAll(strings.TrimPrefix(file.String(), "\ufeff"), "\r\n", "\n")
}

func TestImportAddsAndChangesAndItsExportImportsUnchanged(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		dhl := ft.Must(w.SaveBusinessUser(w.Ctx, w.OEM, core.BusinessUser{Name: "DHL, Köln"}))
		ft.Must(w.SaveSchedule(w.Ctx, w.OEM, core.Schedule{Name: "nights", Timetable: "22:00-06:00"}))
		maps := ft.Must(w.AddService(w.Ctx, w.Provider, core.Service{Name: "maps"}))
		ft.Must(w.Subscribe(w.Ctx, w.Provider, core.Subscription{ServiceID: maps.ID, OEMID: w.OEM.OwnerID, BusinessUserID: dhl.ID}, false))

		wantImport(w, w.ImportUnits, w.OEM, "name,timezone,schedule\na,+05:30,\nb,Europe/Berlin,nights", core.Imported{Added: 2})
		wantImport(w, w.ImportUnits, w.OEM, "name;businessUser\na;\nb;DHL, Köln", core.Imported{Changed: 1, Unchanged: 1})
		wantImport(w, w.ImportClaims, w.OEM, "unit,name\na,a\na,=1+1", core.Imported{Added: 1, Unchanged: 1})
		wantImport(w, w.ImportTags, w.Provider, "service,unit,claim,tag\napp,a,a,old\napp,a,=1+1,@pilot\nmaps,b,b,x", core.Imported{Added: 3})
		wantImport(w, w.ImportTags, w.Provider, "service,unit,claim,tag\napp,a,a,", core.Imported{Changed: 1})

		units := exported(w, w.ExportUnits, w.OEM, core.UnitExport{})
		ft.Want(t, "units", units, "oem,name,businessUser,schedule,timezone,state,lastSeen\n"+
			"acme,a,,,'+05:30,approved,\nacme,b,\"DHL, Köln\",nights,Europe/Berlin,approved,\n")
		claims := exported(w, w.ExportClaims, w.Provider, core.ClaimFilter{Search: "a"})
		ft.Want(t, "claims", claims, "oem,unit,name,businessUser,lastSeen\nacme,a,a,,\nacme,a,'=1+1,,\n")
		tags := exported(w, w.ExportTags, w.Provider, core.TagExport{InstanceFilter: core.InstanceFilter{Tagged: "yes"}})
		ft.Want(t, "tags", tags, "provider,service,oem,unit,claim,tag\napps,app,acme,a,'=1+1,'@pilot\napps,maps,acme,b,b,x\n")

		ft.Must(w.AddClaim(w.Ctx, w.OEM, core.Claim{UnitID: 1, Name: "Zoe\u0308"}))
		wantImport(w, w.ImportClaims, w.OEM, "unit,name\na,Zoë", core.Imported{Unchanged: 1})

		w.NewOwner(core.OEM, "other")
		wantImport(w, w.ImportUnits, w.Admin, units, core.Imported{Unchanged: 2})
		wantImport(w, w.ImportClaims, w.Admin, claims, core.Imported{Unchanged: 2})
		wantImport(w, w.ImportTags, w.Admin, tags, core.Imported{Unchanged: 2})
		ft.Want(t, "audit entries", ft.Must(w.Audit(w.Ctx, w.OEM, core.Search{Search: ".import"})).Total, 3)
	})
}

func TestImportIsAllOrNothingAndNamesTheRow(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		w.Enrol("unit", 1)
		other := w.NewOwner(core.OEM, "other")
		ft.Must(w.SaveBusinessUser(w.Ctx, other, core.BusinessUser{Name: "theirs"}))
		const tags = "service,unit,claim,tag\napp,unit-0,unit-0,x\n"
		before := exported(w, w.ExportTags, w.Admin, core.TagExport{})
		for _, c := range []struct {
			take       importFunc
			actor      core.Actor
			file, want string
		}{
			{w.ImportUnits, w.OEM, "name\na\n\nb c", "row 4: name:"},
			{w.ImportUnits, w.OEM, "name\na\nb\na", "row 4: is about the same unit as row 2"},
			{w.ImportUnits, w.OEM, "name\na\n3.5912E+14", "row 3: name: 3.5912E+14 is a number that a spreadsheet has rounded"},
			{w.ImportUnits, w.OEM, "name,timezone\na,\nb,Mars", "row 3: timezone:"},
			{w.ImportUnits, w.OEM, "name,businessUser\na,\nb,theirs", `row 3: businessUser: acme has none named "theirs"`},
			{w.ImportUnits, w.OEM, "oem,name\nACME,a\nother,b", `row 3: oem: "other"`},
			{w.ImportUnits, w.Admin, "name\na", "row 2: oem: is missing"},
			{w.ImportClaims, w.OEM, "unit,name\nunit-0,a\nnone,b", `row 3: unit: acme has none named "none"`},
			{w.ImportClaims, w.OEM, "unit,name\nunit-0,a\n,b", "row 3: unit: is missing"},
			{w.ImportClaims, other, "unit,name\nunit-0,a", "row 2: unit: other has none"},
			{w.ImportTags, w.Provider, tags + "app,unit-0,unit-0,y", "row 3: is about the same claim and service as row 2"},
			{w.ImportTags, w.Provider, tags + "app,unit-0,none,y", `row 3: claim: there is no "none"`},
			{w.ImportTags, w.Provider, tags + "none,unit-0,unit-0,y", "row 3: service:"},
		} {
			_, err := c.take(w.Ctx, c.actor, core.Import{}, strings.NewReader(c.file))
			ft.WantFault(t, err, core.Invalid, c.want)
		}
		ft.Want(t, "the fleet", exported(w, w.ExportTags, w.Admin, core.TagExport{}), before)
		ft.Must(w.ImportUnits(w.Ctx, w.Admin, core.Import{OEMID: other.OwnerID}, strings.NewReader("name\na")))
		ft.Want(t, "units of the chosen OEM", ft.Must(w.Units(w.Ctx, other, core.UnitQuery{})).Total, 1)
	})
}

// importMany fills each file with n rows, and reads the last back.
func importMany(w *ft.World, n int) {
	file := func(header, row string) io.Reader {
		text := []string{header}
		for i := range n {
			text = append(text, fmt.Sprintf(row, i))
		}
		return strings.NewReader(strings.Join(text, "\n"))
	}
	added := func(got core.Imported, err error) {
		ft.Check(w.T, err)
		ft.Want(w.T, "rows", got, core.Imported{Rows: int64(n), Added: int64(n)})
	}
	added(w.ImportUnits(w.Ctx, w.OEM, core.Import{}, file("name", "u%d")))
	added(w.ImportClaims(w.Ctx, w.OEM, core.Import{}, file("unit,name", "u%d,driver")))
	added(w.ImportTags(w.Ctx, w.Provider, core.Import{}, file("service,unit,claim,tag", "app,u%d,driver,t%[1]d")))
	tags := exported(w, w.ExportTags, w.Provider, core.TagExport{})
	again := ft.Must(w.ImportTags(w.Ctx, w.Provider, core.Import{}, strings.NewReader(tags)))
	ft.Want(w.T, "the export", again, core.Imported{Rows: int64(2 * n), Unchanged: int64(2 * n)})
}

func TestImportAndExportSpanBatches(t *testing.T) {
	inWorld(t, func(_ *testing.T, w *ft.World) { importMany(w, 5001) })
}
