// Package sheet reads CSV as spreadsheets save it, and writes CSV that is safe to open in one.
package sheet

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
)

// The limits of a file that is read.
const (
	MaxBytes = 32 << 20
	MaxRows  = 250_000
)

// Layout names the columns of one kind of file.
type Layout struct{ Columns, Required []string }

// Row is a row below the header.
type Row struct {
	// Number is the row's in a spreadsheet, which counts the header and blank rows.
	Number int
	cells  []string
	places map[string]int
}

// Get returns a cell, which is empty if the file lacks the column.
func (r Row) Get(column string) string {
	if place, given := r.places[column]; given {
		return r.cells[place]
	}
	return ""
}

// Has reports whether the file has a column.
func (r Row) Has(column string) bool {
	_, given := r.places[column]
	return given
}

// Read returns the rows that are not blank, or an error in words for the file's author.
// charset is for a file that is neither UTF-8 nor UTF-16.
func (l Layout) Read(data []byte, charset string) (rows []Row, err error) {
	text, err := decode(data, charset)
	if err != nil {
		return nil, err
	}
	file := l.open(text)
	header, number, err := file.next()
	if errors.Is(err, io.EOF) {
		return nil, errors.New("the file is empty")
	} else if err != nil {
		return nil, err
	}
	places, err := l.place(header)
	if err != nil {
		return nil, fmt.Errorf("row %d: %w", number, err)
	}
	for {
		cells, number, err := file.next()
		if errors.Is(err, io.EOF) {
			return rows, nil
		} else if err != nil {
			return nil, err
		} else if len(rows) == MaxRows {
			return nil, fmt.Errorf("the file has more than the limit of %d rows", MaxRows)
		} else if cells, err = named(cells, header); err != nil {
			return nil, fmt.Errorf("row %d: %w", number, err)
		}
		rows = append(rows, Row{number, cells, places})
	}
}

type reader struct{ *csv.Reader }

// open takes the separator with which the header has most of the layout's columns.
func (l Layout) open(text string) reader {
	separators := ",;\t|"
	if hint, rest, _ := strings.Cut(text, "\n"); len(hint) == len("sep=;") && strings.EqualFold(hint[:4], "sep=") { // Excel's
		separators, text = hint[4:], rest
	}
	with := func(separator rune) reader {
		r := csv.NewReader(strings.NewReader(text))
		r.Comma, r.FieldsPerRecord, r.TrimLeadingSpace = separator, -1, separator != '\t'
		return reader{r}
	}
	best, most := ',', 0
	for _, separator := range separators {
		header, _, _ := with(separator).next() // if no separator fits, Read says why
		if known := len(slices.DeleteFunc(header, func(title string) bool { return l.column(title) == "" })); known > most {
			best, most = separator, known
		}
	}
	return with(best)
}

// next returns the next row that is not blank.
func (r reader) next() (cells []string, number int, err error) {
	for !slices.ContainsFunc(cells, func(cell string) bool { return cell != "" }) {
		cells, err = r.Read()
		if e, ok := errors.AsType[*csv.ParseError](err); ok {
			return nil, 0, fmt.Errorf(`row %d: a " is out of place or not closed; quote the whole cell, and double each " in it`, e.StartLine)
		} else if err != nil {
			return nil, 0, err
		}
		for i, cell := range cells {
			cells[i] = unguard(strings.TrimFunc(cell, invisible))
		}
	}
	number, _ = r.FieldPos(0)
	return cells, number, nil
}

func invisible(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\ufeff' }

// column returns the column that a title means, or "": "Business user" is businessUser.
func (l Layout) column(title string) string {
	title = strings.Join(strings.FieldsFunc(title, func(r rune) bool { return invisible(r) || r == '_' || r == '-' }), "")
	for _, column := range l.Columns {
		if strings.EqualFold(column, title) {
			return column
		}
	}
	return ""
}

// place refuses a column that it does not know, since that may be a misspelt one.
func (l Layout) place(header []string) (map[string]int, error) {
	places := map[string]int{}
	for _, title := range header {
		column := l.column(title)
		if _, twice := places[column]; twice {
			return nil, fmt.Errorf("the header has the column %s twice", column)
		} else if column != "" {
			places[column] = len(places)
		} else if title != "" {
			return nil, fmt.Errorf("%.60q is not a column; the first row must be a header, with some of %s", title, strings.Join(l.Columns, ", "))
		}
	}
	for _, column := range l.Required {
		if _, given := places[column]; !given {
			return nil, fmt.Errorf("the header lacks the column %s", column)
		}
	}
	return places, nil
}

// named returns the cells that have a title. It refuses a short row, which may be that of a file that was cut.
func named(cells, header []string) ([]string, error) {
	var kept []string
	for i := range max(len(cells), len(header)) {
		titled := i < len(header) && header[i] != ""
		switch {
		case titled && i >= len(cells):
			return nil, fmt.Errorf("it ends before the column %s", header[i])
		case titled:
			kept = append(kept, cells[i])
		case i < len(cells) && cells[i] != "":
			return nil, fmt.Errorf("%.60q is in column %d, which has no title; a cell with a separator in it needs quotes", cells[i], i+1)
		}
	}
	return kept, nil
}
