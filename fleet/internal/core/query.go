package core

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"sm-agent/fleet/internal/db"
)

// where is a condition, and its arguments.
type where struct {
	terms []string
	args  []any
}

func (w where) and(term string, args ...any) where {
	return where{append(slices.Clip(w.terms), term), append(slices.Clip(w.args), args...)}
}

// andIf leaves out a term whose value was not given.
func (w where) andIf(given bool, term string, args ...any) where {
	if !given {
		return w
	}
	return w.and(term, args...)
}

func (w where) with(other where) where {
	return where{slices.Concat(w.terms, other.terms), slices.Concat(w.args, other.args)}
}

// matching wants one of the columns to match one of the patterns, in which * is any text.
func (w where) matching(patterns []string, columns ...string) where {
	var terms []string
	var args []any
	escape := strings.NewReplacer(`\`, `\\`, "%", `\%`, "_", `\_`, "*", "%")
	for _, pattern := range patterns {
		for _, column := range columns {
			terms, args = append(terms, "lower("+column+`) LIKE lower(?) ESCAPE '\'`), append(args, escape.Replace(tidy(pattern, maxName)))
		}
	}
	return w.andIf(terms != nil, strings.Join(terms, " OR "), args...)
}

func (w where) searching(text string, columns ...string) where {
	if text = strings.TrimSpace(text); text == "" {
		return w
	}
	return w.matching([]string{"*" + text + "*"}, columns...)
}

func (w where) String() string {
	if len(w.terms) == 0 {
		return "TRUE"
	}
	return "(" + strings.Join(w.terms, ") AND (") + ")"
}

// Paging asks for a part of a list.
type Paging struct {
	Sort   string `query:"sort" doc:"A field, with - before it for descending order"`
	Limit  int    `query:"limit" minimum:"1" maximum:"1000" default:"50"`
	Offset int    `query:"offset" minimum:"0"`
}

// Page is a part of a list.
type Page[T any] struct {
	Items []T   `json:"items"`
	Total int64 `json:"total"`
}

// listing is how the rows of one kind are read.
type listing struct {
	what, columns, from string
	// key is unique. It is the order unless another is asked for, and breaks ties.
	key   string
	sorts map[string]string
}

func (l *listing) order(sort string) (string, error) {
	field, descending := strings.CutPrefix(sort, "-")
	column, known := l.sorts[field]
	if sort == "" {
		return l.key, nil
	} else if !known {
		return "", refuse(Invalid, "sort: must be one of %s", strings.Join(slices.Sorted(maps.Keys(l.sorts)), ", "))
	} else if descending {
		column += " DESC"
	}
	return column + ", " + l.key, nil
}

func list[T any](ctx context.Context, r db.Reader, l *listing, w where, p Paging) (page Page[T], err error) {
	order, err := l.order(p.Sort)
	if err != nil {
		return page, err
	}
	page.Items, p.Limit = []T{}, cmp.Or(p.Limit, 50)
	query := fmt.Sprintf("SELECT %s FROM %s WHERE %s ORDER BY %s LIMIT %d OFFSET %d", l.columns, l.from, w, order, p.Limit, p.Offset)
	if err = r.Select(ctx, &page.Items, query, w.args...); err != nil {
		return page, err
	}
	if page.Total = int64(len(page.Items)); p.Offset > 0 || len(page.Items) == p.Limit {
		page.Total, err = r.Int(ctx, fmt.Sprintf("SELECT count(*) FROM %s WHERE %s", l.from, w), w.args...)
	}
	return page, err
}

func get[T any](ctx context.Context, r db.Reader, l *listing, w where) (row T, err error) {
	err = r.Get(ctx, &row, fmt.Sprintf("SELECT %s FROM %s WHERE %s", l.columns, l.from, w), w.args...)
	return row, explain(err, l.what)
}

// Search is a page of the rows whose names hold some text.
type Search struct {
	Paging
	Search string `query:"search"`
}

// orNull stores the id 0 as no reference.
func orNull(id int64) *int64 {
	if id == 0 {
		return nil
	}
	return &id
}
