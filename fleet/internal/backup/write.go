// Package backup copies a fleet to a file, and back into either database.
//
// The file is a ZIP with manifest.json, artifacts/SHA256, and tables/NAME.jsonl: a JSON array of the column names, then one for each row.
package backup

import (
	"archive/zip"
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"time"

	"github.com/jmoiron/sqlx"

	"sm-agent/fleet/internal/core"
)

// format is that of the file. Its tables have the database's, which the manifest names too.
const format = 1

// Manifest says what a backup holds.
type Manifest struct {
	Format         int       `json:"format"`
	DatabaseFormat int64     `json:"databaseFormat"`
	Taken          time.Time `json:"taken"`
	// Rows counts those of each table, and LastIDs has the last id that each has given out.
	Rows      map[string]int64 `json:"rows"`
	LastIDs   map[string]int64 `json:"lastIds"`
	Artifacts []string         `json:"artifacts"`
}

// tables has each after those that it refers to. River's jobs are left out: the first sweep makes them again.
var tables = []struct {
	name   string
	serial bool
}{
	{"owners", true}, {"partners", false}, {"users", true}, {"tokens", true}, {"audit", true}, {"schedules", true},
	{"business_users", true}, {"provisioning_tokens", true}, {"units", true}, {"inventories", false}, {"claims", true},
	{"services", true}, {"versions", true}, {"artifacts", true}, {"blacklist", false}, {"instances", false}, {"subscriptions", true},
	{"installs", false}, {"templates", false}, {"campaigns", true}, {"update_groups", false}, {"members", false},
	{"campaign_schedules", false}, {"decisions", true}, {"actions", true},
}

// Write copies the fleet as it is at one instant. It holds up no server of another process.
func Write(ctx context.Context, f *core.Fleet, w io.Writer) (Manifest, error) {
	m := Manifest{Format: format, Taken: f.Clock().UTC(), Rows: map[string]int64{}, LastIDs: map[string]int64{}}
	file := writer{zip.NewWriter(w), m.Taken}
	if err := file.snapshot(ctx, f, &m); err != nil {
		return m, err
	}
	for _, hash := range m.Artifacts {
		if err := file.artifact(ctx, f, hash); err != nil {
			return m, err
		}
	}
	out, err := file.create("manifest.json", zip.Deflate)
	if err != nil {
		return m, err
	} else if err := json.NewEncoder(out).Encode(m); err != nil {
		return m, err
	}
	return m, file.Close()
}

type writer struct {
	*zip.Writer
	taken time.Time
}

func (w writer) create(name string, method uint16) (io.Writer, error) {
	return w.CreateHeader(&zip.FileHeader{Name: name, Method: method, Modified: w.taken})
}

func (w writer) snapshot(ctx context.Context, f *core.Fleet, m *Manifest) error {
	options, lastID := sql.TxOptions{ReadOnly: true}, "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = ?"
	if f.DB.Pool != nil {
		options.Isolation, lastID = sql.LevelRepeatableRead, "SELECT coalesce(pg_sequence_last_value(pg_get_serial_sequence($1, 'id')), 0)"
	}
	tx, err := f.DB.Writer.BeginTxx(ctx, &options)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // nothing was written
	if err := tx.GetContext(ctx, &m.DatabaseFormat, "SELECT max(version) FROM migrations"); err != nil {
		return err
	}
	for _, table := range tables {
		if m.Rows[table.name], err = w.table(ctx, tx, table.name); err == nil && table.serial {
			var last int64
			err = tx.GetContext(ctx, &last, lastID, table.name)
			m.LastIDs[table.name] = last
		}
		if err != nil {
			return fmt.Errorf("table %s: %w", table.name, err)
		}
	}
	return tx.SelectContext(ctx, &m.Artifacts, "SELECT DISTINCT sha256 FROM artifacts ORDER BY 1")
}

func (w writer) table(ctx context.Context, tx *sqlx.Tx, name string) (n int64, err error) {
	out, err := w.create("tables/"+name+".jsonl", zip.Deflate)
	if err != nil {
		return 0, err
	}
	rows, err := tx.QueryxContext(ctx, "SELECT * FROM "+name)
	if err != nil {
		return 0, err
	}
	defer rows.Close() //nolint:errcheck // Err tells
	columns, err := rows.ColumnTypes()
	if err != nil {
		return 0, err
	}
	names, lines := make([]string, len(columns)), json.NewEncoder(out)
	for i, column := range columns {
		names[i] = column.Name()
	}
	for err = lines.Encode(names); err == nil && rows.Next(); n++ {
		var values []any
		if values, err = rows.SliceScan(); err != nil {
			break
		}
		for i, value := range values {
			if number, ok := value.(int64); ok && strings.HasPrefix(columns[i].DatabaseTypeName(), "BOOL") { // as SQLite keeps it
				values[i] = number != 0
			}
		}
		err = lines.Encode(values)
	}
	return n, errors.Join(err, rows.Err())
}

func (w writer) artifact(ctx context.Context, f *core.Fleet, hash string) error {
	content, err := f.Blobs.Open(ctx, hash)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the artifact %s is not in the store: check --artifacts or, if its version has just been deleted, try again", hash)
	} else if err != nil {
		return err
	}
	defer content.Close()
	out, err := w.create("artifacts/"+hash, zip.Store)
	if err != nil {
		return err
	}
	return copyChecked(ctx, out, content, hash)
}

func copyChecked(ctx context.Context, to io.Writer, from io.Reader, hash string) (err error) {
	sum := sha256.New()
	for err == nil {
		if _, err = io.CopyN(io.MultiWriter(to, sum), from, 16<<20); err == nil {
			err = ctx.Err()
		}
	}
	if !errors.Is(err, io.EOF) {
		return fmt.Errorf("the artifact %s: %w", hash, err)
	} else if hex.EncodeToString(sum.Sum(nil)) != hash {
		return fmt.Errorf("the artifact %s is damaged", hash)
	}
	return nil
}
