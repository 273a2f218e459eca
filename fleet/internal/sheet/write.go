package sheet

import (
	"encoding/csv"
	"io"
	"regexp"
	"strings"
)

// A formula can start at a cell's start or, for a spreadsheet that splits rows at semicolons, after one of those.
// Text that has a ' there already gets another, so that taking one away is always right.
const (
	triggers = "=+@＝＋－＠-"
	formula  = `([\s"']*[` + triggers + `])`
)

var (
	unguarded = regexp.MustCompile(`(^|;)` + formula)
	guarded   = regexp.MustCompile(`(^|;)'` + formula)
)

func guard(cell string) string {
	if !strings.ContainsAny(cell, triggers) {
		return cell
	}
	return unguarded.ReplaceAllString(cell, "$1'$2")
}

func unguard(cell string) string {
	if !strings.Contains(cell, "'") {
		return cell
	}
	return guarded.ReplaceAllString(cell, "$1$2")
}

// Writer writes a file that Read reads back unchanged, and in which no cell is a formula.
type Writer struct{ csv *csv.Writer }

// NewWriter starts with the header, and a byte-order mark by which Excel knows UTF-8.
func (l Layout) NewWriter(w io.Writer) Writer {
	out := Writer{csv.NewWriter(w)}
	out.csv.UseCRLF = true
	out.Write(append([]string{"\ufeff" + l.Columns[0]}, l.Columns[1:]...))
	return out
}

// Write adds a row.
func (w Writer) Write(cells []string) {
	safe := make([]string, len(cells))
	for i, cell := range cells {
		safe[i] = guard(cell)
	}
	_ = w.csv.Write(safe) // Flush has the error
}

// Flush returns the first error of any write.
func (w Writer) Flush() error {
	w.csv.Flush()
	return w.csv.Error()
}
