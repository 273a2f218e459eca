package backup

import (
	"archive/zip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"regexp"
	"strings"
	"time"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/db"
)

// The server that was lost went on giving out ids after its backup, and a device never does an action twice. So a restore skips
// DefaultSkip ids, and one more for each skipEvery of the backup's age: a second restore of it then starts beyond the first.
// The numbers are no larger because SWUpdate keeps an action's id in 32 bits.
const (
	DefaultSkip = 10_000_000
	skipEvery   = 50 * time.Millisecond
)

// File is a backup of a format that is known.
type File struct {
	Manifest
	zip *zip.Reader
}

// Open reads the manifest.
func Open(r io.ReaderAt, size int64) (*File, error) {
	archive, err := zip.NewReader(r, size)
	if err != nil {
		return nil, fmt.Errorf("this is not a whole backup: %w", err)
	}
	b := &File{zip: archive}
	err = b.read("manifest.json", func(r io.Reader) error {
		text, err := io.ReadAll(io.LimitReader(r, 64<<20))
		if err != nil {
			return err
		}
		return json.Unmarshal(text, &b.Manifest)
	})
	if b.Format > format {
		return nil, fmt.Errorf("the backup's format is %d, and this sm-fleet only knows those up to %d", b.Format, format)
	} else if err != nil {
		return nil, fmt.Errorf("this is not a backup of sm-fleet: %w", err)
	} else if b.Format < 1 {
		return nil, errors.New("this is not a backup of sm-fleet: its manifest has no format")
	}
	return b, nil
}

func (b *File) read(name string, use func(io.Reader) error) error {
	entry, err := b.zip.Open(name)
	if err != nil {
		return err
	}
	defer entry.Close() //nolint:errcheck // it was only read
	return use(entry)
}

// Restore fills an empty database, or leaves it empty. It returns the id that the next action will have.
func (b *File) Restore(ctx context.Context, f *core.Fleet, skip int64) (nextAction int64, err error) {
	if known, err := f.DB.Version(ctx); err != nil {
		return 0, err
	} else if b.DatabaseFormat > known {
		return 0, fmt.Errorf("the backup's database has the format %d, and this sm-fleet only knows those up to %d", b.DatabaseFormat, known)
	} else if err := checkEmpty(ctx, f.DB.Reader); err != nil {
		return 0, err
	}
	for _, hash := range b.Artifacts {
		if err := b.artifact(ctx, f, hash); err != nil {
			return 0, err
		}
	}
	skip += int64(max(f.Clock().Sub(b.Taken), 0) / skipEvery)
	return b.LastIDs["actions"] + skip + 1, f.DB.Transact(ctx, func(tx *db.Tx) error {
		if err := checkEmpty(ctx, tx.Reader); err != nil { // again, since a server may have started on it
			return err
		}
		for _, table := range tables {
			var err error
			if _, held := b.Rows[table.name]; held { // an earlier format may lack it
				err = b.read("tables/"+table.name+".jsonl", func(r io.Reader) error { return load(ctx, tx, table.name, b.Rows[table.name], r) })
			}
			if err == nil && table.serial {
				err = setLastID(ctx, tx, f.DB.Pool != nil, table.name, b.LastIDs[table.name]+skip)
			}
			if err == nil && f.DB.Pool != nil { // or the checks of later tables are planned for an empty one
				_, err = tx.Exec(ctx, "ANALYZE "+table.name)
			}
			if err != nil {
				return fmt.Errorf("table %s: %w", table.name, err)
			}
		}
		return nil
	})
}

func checkEmpty(ctx context.Context, r db.Reader) error {
	for _, table := range tables {
		if _, err := r.Int(ctx, "SELECT 1 FROM "+table.name+" LIMIT 1"); err == nil {
			return fmt.Errorf("the database is not empty (it has %s); restore into a new one, before a server starts on it", table.name)
		} else if !db.IsMissing(err) {
			return err
		}
	}
	return nil
}

// artifact checks the bytes before it stores them, since the store may be shared, and have a good copy.
func (b *File) artifact(ctx context.Context, f *core.Fleet, hash string) error {
	name := "artifacts/" + hash
	if err := b.read(name, func(r io.Reader) error { return copyChecked(ctx, io.Discard, r, hash) }); err != nil {
		return err
	}
	entry, err := fs.Stat(b.zip, name)
	if err != nil {
		return err
	}
	return b.read(name, func(r io.Reader) error { return f.Blobs.Put(ctx, hash, r, entry.Size()) })
}

var columnList = regexp.MustCompile(`^\w+(,\w+)*$`)

// load names the columns, so that one which a later format has added takes its default.
func load(ctx context.Context, tx *db.Tx, table string, want int64, r io.Reader) error {
	lines := json.NewDecoder(r)
	lines.UseNumber()
	var columns []string
	if err := lines.Decode(&columns); err != nil {
		return err
	} else if !columnList.MatchString(strings.Join(columns, ",")) {
		return errors.New("its columns are damaged")
	}
	insert := fmt.Sprintf("INSERT INTO %s (%s) VALUES ", table, strings.Join(columns, ","))
	for loaded := int64(0); ; {
		values, err := nextRows(lines, len(columns))
		n := len(values) / len(columns)
		if err != nil {
			return err
		} else if n == 0 && loaded != want {
			return fmt.Errorf("it has %d rows, and should have %d", loaded, want)
		} else if n == 0 {
			return nil
		} else if _, err := tx.Exec(ctx, insert+db.Placeholders(n, len(columns)), values...); err != nil {
			return err
		}
		loaded += int64(n)
	}
}

// nextRows returns the values of a batch of rows.
func nextRows(lines *json.Decoder, width int) (values []any, err error) {
	for len(values) < 500 {
		var row []any
		if err := lines.Decode(&row); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		} else if len(row) != width {
			return nil, errors.New("a row is damaged")
		}
		for _, value := range row {
			if number, ok := value.(json.Number); ok {
				if value, err = number.Int64(); err != nil {
					return nil, err
				}
			}
			values = append(values, value)
		}
	}
	return values, nil
}

func setLastID(ctx context.Context, tx *db.Tx, postgres bool, table string, last int64) error {
	if postgres {
		_, err := tx.Exec(ctx, "SELECT setval(pg_get_serial_sequence(?, 'id'), ?, FALSE)", table, last+1)
		return err
	} else if _, err := tx.Exec(ctx, "DELETE FROM sqlite_sequence WHERE name = ?", table); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, "INSERT INTO sqlite_sequence VALUES (?, ?)", table, last)
	return err
}
