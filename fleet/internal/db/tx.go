package db

import (
	"context"
	"database/sql/driver"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"github.com/jmoiron/sqlx"
)

// Reader runs queries, inside a transaction or outside.
type Reader struct{ ext sqlx.ExtContext }

// Get scans one row into a struct or a plain value.
func (r Reader) Get(ctx context.Context, dest any, query string, args ...any) error {
	return sqlx.GetContext(ctx, r.ext, dest, r.ext.Rebind(query), args...)
}

// Select scans all rows into a slice.
func (r Reader) Select(ctx context.Context, dest any, query string, args ...any) error {
	return sqlx.SelectContext(ctx, r.ext, dest, r.ext.Rebind(query), args...)
}

// Rows is for a result that is too long to hold. The caller closes it.
func (r Reader) Rows(ctx context.Context, query string, args ...any) (*sqlx.Rows, error) {
	return r.ext.QueryxContext(ctx, r.ext.Rebind(query), args...)
}

// Int returns the one number that a query gives.
func (r Reader) Int(ctx context.Context, query string, args ...any) (n int64, err error) {
	return n, r.Get(ctx, &n, query, args...)
}

// Tx is a transaction.
type Tx struct {
	Reader
	// News is told to every replica when the transaction has been committed.
	News News
}

// Exec returns how many rows a statement has changed.
func (tx *Tx) Exec(ctx context.Context, query string, args ...any) (int64, error) {
	result, err := tx.ext.ExecContext(ctx, tx.ext.Rebind(query), args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// Touch runs a statement that returns the ids of units, and adds them to the news.
func (tx *Tx) Touch(ctx context.Context, query string, args ...any) (int64, error) {
	var units []int64
	err := tx.Select(ctx, &units, query, args...)
	tx.News.Units = append(tx.News.Units, units...)
	return int64(len(units)), err
}

// Transact commits what work does, unless it fails. work must not use the DB
// itself, and is run again if PostgreSQL picks it to end a deadlock.
func (d *DB) Transact(ctx context.Context, work func(*Tx) error) (err error) {
	for range 5 {
		if err = d.transact(ctx, work); !hasCode(err, "40P01", -1) {
			break
		}
	}
	return err
}

func (d *DB) transact(ctx context.Context, work func(*Tx) error) error {
	raw, err := d.Writer.BeginTxx(ctx, nil)
	if err != nil {
		return err
	}
	defer raw.Rollback() //nolint:errcheck // it fails after a commit
	tx := &Tx{Reader: Reader{raw}}
	if err := work(tx); err != nil {
		return err
	}
	if err := d.notify(ctx, tx); err != nil {
		return err
	}
	if err := raw.Commit(); err != nil {
		return err
	}
	d.bus.tell(tx.News)
	return nil
}

// In writes numbers as the list of an IN.
func In(ids []int64) string {
	if len(ids) == 0 {
		return "(NULL)"
	}
	words := make([]string, len(ids))
	for i, id := range ids {
		words[i] = strconv.FormatInt(id, 10)
	}
	return "(" + strings.Join(words, ",") + ")"
}

// Placeholders writes the VALUES of some rows, as in (?,?),(?,?). Both numbers are above 0.
func Placeholders(rows, columns int) string {
	return strings.Repeat(",(?"+strings.Repeat(",?", columns-1)+")", rows)[1:]
}

// ScanJSON is the Scan method of a type that is stored as JSON. Empty text leaves it as it is.
func ScanJSON(dest, column any) error {
	text, ok := column.(string)
	if !ok {
		return fmt.Errorf("a column of JSON holds a %T", column)
	} else if text == "" {
		return nil
	}
	return json.Unmarshal([]byte(text), dest)
}

// ValueJSON is the Value method of such a type.
func ValueJSON(value any) (driver.Value, error) {
	text, err := json.Marshal(value)
	return string(text), err
}
