// Package db opens the fleet's database, SQLite or PostgreSQL, behind one face.
// Queries are written once, with ? for their arguments, in the SQL that both take.
package db

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
	"unicode"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/jmoiron/sqlx"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

// DB is an open database, with its migrations applied.
type DB struct {
	// Reader runs queries outside a transaction.
	Reader
	// Writer has one connection for SQLite, which takes one writer at a time.
	Writer *sqlx.DB
	// Pool is nil for SQLite.
	Pool *pgxpool.Pool

	readers *sqlx.DB
	bus     bus
}

// Open takes a postgres:// URL, or the path of an SQLite file.
func Open(ctx context.Context, location string) (d *DB, err error) {
	d = new(DB)
	if strings.Contains(location, "://") {
		err = d.openPostgres(ctx, location)
	} else {
		err = d.openSQLite(location)
	}
	if err != nil {
		return nil, fmt.Errorf("database: %w", err)
	}
	d.Writer.MapperFunc(snakeCase)
	d.readers.MapperFunc(snakeCase)
	d.Reader = Reader{d.readers}
	if err := d.migrate(ctx); err != nil {
		d.Close()
		return nil, fmt.Errorf("database: %w", err)
	}
	return d, nil
}

func (d *DB) openPostgres(ctx context.Context, location string) error {
	config, err := pgxpool.ParseConfig(location)
	if err != nil || !strings.HasPrefix(location, "postgres") {
		return errors.New("the URL must be postgres://USER:PASSWORD@HOST/NAME") // the parser's error may quote the password
	}
	if !strings.Contains(location, "pool_max_conns") {
		config.MaxConns = 16
	}
	// Compiling the large statements takes longer than running them.
	config.ConnConfig.RuntimeParams["jit"] = "off"
	// One campaign can fill a table that the statistics still call empty. A plan that scans it for each unit would take hours.
	config.ConnConfig.RuntimeParams["enable_seqscan"] = "off"
	if d.Pool, err = pgxpool.NewWithConfig(ctx, config); err != nil {
		return err
	}
	d.Writer = sqlx.NewDb(stdlib.OpenDBFromPool(d.Pool), "pgx")
	d.readers = d.Writer
	return nil
}

func (d *DB) openSQLite(path string) (err error) {
	if path, err = filepath.Abs(path); err != nil {
		return err
	}
	// A report is acknowledged once it is committed, so each commit is synced.
	name := (&url.URL{Scheme: "file", Path: path}).String() +
		"?_pragma=busy_timeout(30000)&_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)&_pragma=foreign_keys(ON)"
	// The writer has most of the cache, since each commit empties those of the readers. A cache takes about twice its size.
	if d.Writer, err = sqlx.Open("sqlite", name+"&_pragma=cache_size(-24000)&_txlock=immediate"); err != nil {
		return err
	}
	d.Writer.SetMaxOpenConns(1)
	if d.readers, err = sqlx.Open("sqlite", name+"&_pragma=cache_size(-4000)&_pragma=query_only(ON)"); err != nil {
		return err
	}
	d.readers.SetMaxOpenConns(4)
	d.readers.SetMaxIdleConns(4)
	return nil
}

// Close closes every connection.
func (d *DB) Close() {
	_, _ = d.readers.Close(), d.Writer.Close() // what was committed is safe
	if d.Pool != nil {
		d.Pool.Close()
	}
}

// snakeCase maps the field BusinessUserID to the column business_user_id.
func snakeCase(field string) string {
	var column strings.Builder
	for i, r := range field {
		if i > 0 && unicode.IsUpper(r) && (unicode.IsLower(rune(field[i-1])) || i+1 < len(field) && unicode.IsLower(rune(field[i+1]))) {
			column.WriteByte('_')
		}
		column.WriteRune(unicode.ToLower(r))
	}
	return column.String()
}

// IsMissing reports whether a query for one row found none.
func IsMissing(err error) bool { return errors.Is(err, sql.ErrNoRows) }

// IsDuplicate reports whether a write broke a unique index.
func IsDuplicate(err error) bool {
	return hasCode(err, "23505", sqlite3.SQLITE_CONSTRAINT_UNIQUE) || hasCode(err, "23505", sqlite3.SQLITE_CONSTRAINT_PRIMARYKEY)
}

// IsInUse reports whether a write broke a foreign key.
func IsInUse(err error) bool { return hasCode(err, "23503", sqlite3.SQLITE_CONSTRAINT_FOREIGNKEY) }

func hasCode(err error, postgres string, lite int) bool {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return e.Code == postgres
	}
	e, ok := errors.AsType[*sqlite.Error](err)
	return ok && e.Code() == lite
}
