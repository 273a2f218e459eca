package backup

import (
	"archive/zip"
	"bytes"
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
	"sm-agent/fleet/internal/server"
)

var writeFixture = flag.String("write-fixture", "", "write the backup of a small fleet to this file")

func TestMain(m *testing.M) { ft.Main(m) }

const content = "the bytes of version 1"

// fill gives each table a row. It leaves a campaign whose canary, one of five units, has installed version 1.
func fill(w *ft.World) {
	ctx := w.Ctx
	admin, _, err := w.Login(ctx, "admin", ft.Must(w.FirstAdmin(ctx)))
	ft.Check(w.T, err)
	ft.Must(w.AddToken(ctx, admin, core.Token{Name: `Zoë's "<token>"`}))
	schedule := ft.Must(w.SaveSchedule(ctx, w.OEM, core.Schedule{Name: "nights", Timetable: "22:00-06:00", InUTC: true}))
	ft.Must(w.SaveBusinessUser(ctx, w.OEM, core.BusinessUser{Name: "dhl", ScheduleID: schedule.ID}))
	ft.Must(w.AddBan(ctx, w.OEM, core.Ban{ServiceID: ft.Must(w.AddService(ctx, w.Provider, core.Service{Name: "banned"})).ID}))
	devices := w.Enrol("unit", 5)
	ft.Check(w.T, w.SetInventory(ctx, devices[0].ID, core.Software{{Type: "pkg"}}))
	version := ft.Must(w.AddVersion(ctx, w.Provider, w.App.ID, "1"))
	ft.Must(w.AddArtifact(ctx, w.Provider, core.Artifact{VersionID: version.ID, Filename: "app.tar"}, strings.NewReader(content)))
	k := ft.Must(w.AddCampaign(ctx, w.Provider, core.NewCampaign{ServiceID: w.App.ID, Kind: core.Regular}))
	ft.Check(w.T, w.ScheduleCampaign(ctx, w.OEM, k.ID, core.CampaignSchedule{ScheduleID: schedule.ID}))
	manual := ft.Must(w.AddCampaign(ctx, w.Provider, core.NewCampaign{ServiceID: w.App.ID, Kind: core.Manual}))
	ft.Must(w.SetMembers(ctx, w.Provider, manual.ID, core.Selection{ClaimIDs: []int64{1}}, true))
	w.Tick()
	w.Poll(devices, core.Succeeded)
	w.Tick()
}

func take(t *testing.T, f *core.Fleet) []byte {
	var file bytes.Buffer
	_, err := Write(t.Context(), f, &file)
	ft.Check(t, err)
	return file.Bytes()
}

// empty returns a fleet with w's clock, and no data.
func empty(w *ft.World, database string) *core.Fleet {
	c := w.Config
	c.DataDir, c.Database = w.T.TempDir(), database
	f := ft.Must(server.OpenFleet(w.Ctx, c))
	w.T.Cleanup(f.DB.Close)
	return f
}

func restore(t *testing.T, file []byte, into *core.Fleet) (int64, error) {
	b, err := Open(bytes.NewReader(file), int64(len(file)))
	if err != nil {
		return 0, err
	}
	return b.Restore(t.Context(), into, DefaultSkip)
}

func entries(file []byte) map[string]string {
	all := map[string]string{}
	for _, entry := range ft.Must(zip.NewReader(bytes.NewReader(file), int64(len(file)))).File {
		all[entry.Name] = string(ft.Must(io.ReadAll(ft.Must(entry.Open()))))
	}
	return all
}

// goesOn wants the campaign of fill to reach its other units, which keep their tokens. It returns their lowest action id.
func goesOn(w *ft.World) int64 {
	w.Pass(24 * time.Hour)
	w.Tick()
	var served []int64
	for i := range 5 {
		name := fmt.Sprint("unit-", i)
		d := ft.Must(w.Admit(w.Ctx, core.Knock{Tenant: "acme", Name: name, Token: ft.TokenOf(name)}))
		if action := ft.Must(w.Next(w.Ctx, &d)).Action; action != 0 {
			file := ft.Must(w.Blobs.Open(w.Ctx, ft.Must(w.Fetch(w.Ctx, &d, action)).Artifact.SHA256))
			ft.Want(w.T, "artifact", string(ft.Must(io.ReadAll(file))), content)
			ft.Check(w.T, file.Close())
			served = append(served, action)
		}
	}
	ft.Want(w.T, "units in stage 2", len(served), 4)
	return slices.Min(served)
}

func TestRestoreIntoEitherDatabaseLosesNothingAndRepeatsNoID(t *testing.T) {
	ft.OnBoth(t, func(t *testing.T, database string) {
		w := ft.NewWorld(t, database)
		fill(w)
		file := take(t, w.Fleet)
		if *writeFixture != "" && database == "" {
			ft.Check(t, os.WriteFile(*writeFixture, file, 0o644))
		}
		used, want := goesOn(w)+3, entries(file)
		for _, target := range []string{"", ft.Postgres(t)} {
			w.Fleet = empty(w, target)
			next := ft.Must(restore(t, file, w.Fleet))
			got := entries(take(t, w.Fleet))
			for _, table := range tables {
				rows := func(in map[string]string) []string {
					return slices.Sorted(strings.Lines(in["tables/"+table.name+".jsonl"]))
				}
				ft.Want(t, table.name, rows(got), rows(want))
				ft.Want(t, table.name+" has a row", len(rows(got)) > 1, true)
			}
			if first := goesOn(w); first != next || first <= used {
				t.Fatalf("the first action is %d, %d was promised, and those up to %d are used", first, next, used)
			}
			used = next + 3
			ft.Want(t, "a unit's id is beyond the gap", w.Enrol("late", 1)[0].ID > DefaultSkip, true)
		}
	})
}

func TestEachTableIsBackedUp(t *testing.T) {
	w := ft.NewWorld(t, "")
	var got, want []string
	ft.Check(t, w.DB.Select(w.Ctx, &want, `SELECT name || ' ' || iif(sql LIKE '%AUTOINCREMENT%', 'true', 'false') FROM sqlite_master
		WHERE type = 'table' AND name NOT IN ('migrations', 'sqlite_sequence') AND name NOT LIKE 'sqlite_stat%' ORDER BY 1`))
	for _, table := range tables {
		got = append(got, fmt.Sprint(table.name, " ", table.serial))
	}
	ft.Want(t, "tables", slices.Sorted(slices.Values(got)), want)
}

// meddler changes the fleet whenever the backup writes.
type meddler struct {
	bytes.Buffer
	meddle func()
}

func (m *meddler) Write(p []byte) (int, error) {
	m.meddle()
	return m.Buffer.Write(p)
}

func TestBackupIsOfOneInstantAndHoldsNoWriterUp(t *testing.T) {
	ft.OnBoth(t, func(t *testing.T, database string) {
		w := ft.NewWorld(t, database)
		for i := range 300 { // so that the file is written to before the units are read
			ft.Check(t, w.NoteWrongPassword(w.Ctx, "", core.HashToken(fmt.Sprint(i))))
		}
		apart := ft.Must(server.OpenFleet(w.Ctx, w.Config))
		defer apart.DB.Close()
		file := &meddler{}
		file.meddle = func() { w.Enrol(fmt.Sprint("during", file.Len()), 1) }
		m := ft.Must(Write(w.Ctx, apart, file))
		ft.Want(t, "units and claims", []int64{m.Rows["units"], m.Rows["claims"]}, []int64{0, 0})
		ft.Want(t, "a unit came before their table was read", m.LastIDs["units"] > 0 || database == "", true)
	})
}

func altered(file []byte, name, old, replacement string) []byte {
	var out bytes.Buffer
	archive := zip.NewWriter(&out)
	for entry, text := range entries(file) {
		if strings.HasPrefix(entry, name) {
			text = strings.Replace(text, old, replacement, 1)
		}
		ft.Must(io.WriteString(ft.Must(archive.Create(entry)), text))
	}
	ft.Must(0, archive.Close())
	return out.Bytes()
}

func TestRestoreRefusesAndLeavesTheDatabaseEmpty(t *testing.T) {
	ft.OnBoth(t, func(t *testing.T, database string) {
		w := ft.NewWorld(t, "")
		fill(w)
		file, into := take(t, w.Fleet), empty(w, database)
		refused := func(file []byte, want string) {
			if _, err := restore(t, file, into); !strings.Contains(fmt.Sprint(err), want) {
				t.Fatalf("got %v, want %q", err, want)
			}
		}
		refused(file[:len(file)-30], "not a whole backup")
		refused(altered(file, "manifest", `"format":1`, `"format":2`), "format is 2")
		refused(altered(file, "manifest", `"databaseFormat":`, `"databaseFormat":99`), "has the format 99")
		refused(altered(file, "artifacts/", "bytes", "bites"), "is damaged")
		refused(altered(file, "manifest", `"rows":{"actions":1`, `"rows":{"actions":2`), "table actions: it has 1 rows")
		refused(altered(file, "tables/units", `"name"`, `"name) --"`), "columns are damaged")
		ft.Must(restore(t, file, into))
		refused(file, "not empty")
	})
}

// The fixture is never made again: each later version must take it.
func TestBackupOfFormat1IsRestored(t *testing.T) {
	ft.OnBoth(t, func(t *testing.T, database string) {
		w := ft.NewWorld(t, "")
		w.Fleet = empty(w, database)
		ft.Must(restore(t, ft.Must(os.ReadFile("testdata/format-1.zip")), w.Fleet))
		goesOn(w)
	})
}
