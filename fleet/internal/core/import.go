package core

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"sm-agent/fleet/internal/db"
	"sm-agent/fleet/internal/sheet"
)

// Import holds the choices of an import.
type Import struct {
	OEMID   int64  `query:"oemId" doc:"The OEM of the rows that name none. It is not needed by one who sees only one"`
	DryRun  bool   `query:"dryRun" doc:"Only check and count"`
	Charset string `query:"charset" doc:"The code page of a file that is not UTF-8 or UTF-16, such as windows-1252"`
}

// Imported counts the rows of an import. Nothing is ever deleted by one.
type Imported struct {
	Rows      int64 `json:"rows"`
	Added     int64 `json:"added"`
	Changed   int64 `json:"changed"`
	Unchanged int64 `json:"unchanged"`
}

// importer is one kind of import. It writes nothing until each row has been taken.
type importer interface {
	take(row sheet.Row, oem Owner) error
	write() error
}

// importing is what the importers share.
type importing struct {
	*change
	Imported
	// rows has the row in which each key was seen.
	rows map[[3]string]int
	// logged counts the rows that change something, by the owner whose audit log is told.
	logged map[int64]int64
}

// importKind says who may import a file, and how.
type importKind struct {
	name   string
	by     OwnerKind
	layout sheet.Layout
	start  func(*importing) importer
}

func (f *Fleet) importFile(ctx context.Context, a Actor, kind importKind, q Import, file io.Reader) (out Imported, err error) {
	if a.Role != Admin && (a.Role != Manager || a.OwnerKind != kind.by) {
		return out, refuse(Forbidden, "only a manager of an owner of the kind %s can import %s", kind.by, kind.name)
	}
	data, err := io.ReadAll(file)
	if err != nil {
		return out, err
	}
	rows, err := kind.layout.Read(data, q.Charset)
	if err != nil {
		return out, refuse(Invalid, "%v", err)
	}
	err = f.change(ctx, a, func(c *change) error {
		run := &importing{change: c, Imported: Imported{Rows: int64(len(rows))}, rows: map[[3]string]int{}, logged: map[int64]int64{}}
		each := kind.start(run)
		err := run.takeAll(each, rows, q.OEMID)
		if out = run.Imported; err != nil || q.DryRun {
			return err
		}
		err = each.write()
		if db.IsDuplicate(err) || db.IsInUse(err) {
			return refuse(Conflict, "the fleet has changed during the import, so nothing was imported; try again")
		}
		for _, owner := range slices.Sorted(maps.Keys(run.logged)) {
			if err == nil {
				err = c.audit(owner, kind.name+".import", "%d rows added or changed", run.logged[owner])
			}
		}
		return err
	})
	return out, err
}

func (im *importing) takeAll(each importer, rows []sheet.Row, chosen int64) error {
	var oems []Owner
	w := im.actor.sees("id").and("kind = ?", OEM).andIf(chosen != 0, "id = ?", chosen)
	if err := im.Select(im.ctx, &oems, "SELECT * FROM owners WHERE "+w.String(), w.args...); err != nil {
		return err
	} else if chosen != 0 && oems == nil {
		return refuse(NotFound, "there is no such OEM")
	}
	byName := map[string]Owner{}
	for _, oem := range oems {
		if byName[oem.Name] = oem; len(oems) == 1 {
			byName[""] = oem
		}
	}
	for _, row := range rows {
		name := strings.ToLower(row.Get("oem"))
		oem, known := byName[name]
		var err error
		switch {
		case known:
			err = each.take(row, oem)
		case name == "":
			err = refuse(Invalid, "oem: is missing; add that column, or choose an OEM with oemId")
		default:
			err = refuse(Invalid, "oem: %.128q is not one that this import can be for", name)
		}
		if FaultOf(err) != 0 {
			return refuse(Invalid, "row %d: %v", row.Number, err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// once refuses a second row about the same thing.
func (im *importing) once(row sheet.Row, what string, key [3]string) error {
	if first, twice := im.rows[key]; twice {
		return refuse(Invalid, "is about the same %s as row %d", what, first)
	}
	im.rows[key] = row.Number
	return nil
}

// insertAll runs a statement for rows of values, a batch at a time in place of its %s. It returns the ids that the statement does.
func (c *change) insertAll(statement string, rows [][]any) (ids []int64, err error) {
	for batch := range slices.Chunk(rows, 100) {
		values := db.Placeholders(len(batch), len(batch[0]))
		var some []int64
		if err := c.Select(c.ctx, &some, fmt.Sprintf(statement, values), slices.Concat(batch...)...); err != nil {
			return nil, err
		}
		ids = append(ids, some...)
	}
	return ids, nil
}

// forAll calls do with conditions that together pick the rows whose column is among the ids.
func forAll(column string, ids []int64, do func(where) error) error {
	for some := range slices.Chunk(ids, 50_000) {
		if err := do(where{}.and(column + " IN " + db.In(some))); err != nil {
			return err
		}
	}
	return nil
}

// index finds the rows of one owner or service by name. It reads them all when it is first asked.
type index[T any] struct {
	query  string
	name   func(T) string
	scopes map[int64]map[string]T
}

func newIndex[T any](query string, name func(T) string) index[T] {
	return index[T]{query, name, map[int64]map[string]T{}}
}

func (x index[T]) find(c *change, scope int64, name string) (row T, found bool, err error) {
	if x.scopes[scope] == nil {
		var rows []T
		err = c.Select(c.ctx, &rows, x.query, scope)
		x.scopes[scope] = make(map[string]T, len(rows))
		for _, row := range rows {
			x.scopes[scope][sheet.Key(x.name(row))] = row
		}
	}
	row, found = x.scopes[scope][sheet.Key(name)]
	return row, found, err
}

type namedID struct {
	ID   int64
	Name string
}

// names is an index of the rows that have an oem_id and a name.
type names struct{ index[namedID] }

func namesIn(table string) names {
	return names{newIndex("SELECT id, name FROM "+table+" WHERE oem_id = ?", func(n namedID) string { return n.Name })}
}

// id returns that of the row which a cell names, or 0 for an empty cell.
func (n names) id(c *change, oem Owner, row sheet.Row, column string) (int64, error) {
	named, found, err := n.find(c, oem.ID, row.Get(column))
	if err == nil && !found && row.Get(column) != "" {
		err = refuse(Invalid, "%s: %s has none named %.128q", column, oem.Name, row.Get(column))
	}
	return named.ID, err
}
