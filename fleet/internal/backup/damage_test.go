package backup

import (
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/damage"
	"sm-agent/fleet/internal/db"
	ft "sm-agent/fleet/internal/fleettest"
	"sm-agent/fleet/internal/server"
)

func newFleet(t testing.TB) *core.Fleet {
	c := server.Defaults()
	c.DataDir = t.TempDir()
	f := ft.Must(server.OpenFleet(t.Context(), c))
	t.Cleanup(f.DB.Close)
	return f
}

// A backup with a wrong byte is refused and leaves nothing, unless that byte has no meaning.
func FuzzFlippedByte(f *testing.F) {
	good, random := ft.Must(os.ReadFile("testdata/format-1.zip")), rand.New(rand.NewPCG(1, 2))
	f.Add(uint(0), byte(0))
	for range 24 {
		f.Add(random.Uint(), byte(1)<<random.IntN(8))
	}
	want := entries(good)
	f.Fuzz(func(t *testing.T, at uint, bits byte) {
		file, into := slices.Clone(good), newFleet(t)
		file[at%uint(len(file))] ^= bits
		if _, err := restore(t, file, into); err != nil {
			ft.Want(t, "it is damaged", bits != 0, true)
			ft.Check(t, checkEmpty(t.Context(), into.DB.Reader))
			return
		}
		got := entries(take(t, into))
		for name, content := range want {
			if name != "manifest.json" {
				ft.Want(t, name, slices.Sorted(strings.Lines(got[name])), slices.Sorted(strings.Lines(content)))
			}
		}
	})
}

// A table is refused, or has as many rows as the manifest says.
func FuzzTable(f *testing.F) {
	damage.Seed(f, `["id","kind","name","takes_requests"]`+"\n"+`[1,"oem","acme",false]`+"\n"+`[2,"provider","apps",true]`)
	into := newFleet(f)
	f.Fuzz(func(t *testing.T, text string) {
		_ = into.DB.Transact(t.Context(), func(tx *db.Tx) error {
			if load(t.Context(), tx, "owners", 2, strings.NewReader(text)) == nil {
				ft.Want(t, text, ft.Must(tx.Int(t.Context(), "SELECT count(*) FROM owners")), 2)
			}
			return os.ErrInvalid // which rolls it back
		})
	})
}
