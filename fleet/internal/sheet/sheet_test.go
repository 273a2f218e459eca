package sheet

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

var layout = Layout{Columns: []string{"name", "businessUser"}, Required: []string{"name"}}

func cellsOf(rows []Row) (all []string) {
	for _, row := range rows {
		all = append(all, row.Get("name"), row.Get("businessUser"))
	}
	return all
}

func utf16(order unicode.Endianness, mark unicode.BOMPolicy, text string) string {
	encoded, _ := unicode.UTF16(order, mark).NewEncoder().String(text)
	return encoded
}

func TestFilesAsSpreadsheetsSaveThemReadLikeCleanOnes(t *testing.T) {
	const clean = "name,businessUser\na,Müller\nb,\n"
	for name, file := range map[string]string{
		"clean": clean, "BOM": "\ufeff" + clean, "no last line end": strings.TrimSpace(clean), "^Z": clean + "\x1a",
		"CRLF": strings.ReplaceAll(clean, "\n", "\r\n"), "CR": strings.ReplaceAll(clean, "\n", "\r"),
		"semicolons": strings.ReplaceAll(clean, ",", ";"), "sep": "sep=|\r\n" + strings.ReplaceAll(clean, ",", "|"),
		"Unicode text":     utf16(unicode.LittleEndian, unicode.UseBOM, strings.ReplaceAll(clean, ",", "\t")),
		"NFD":              strings.ReplaceAll(clean, "ü", "u\u0308"),
		"UTF-16BE":         utf16(unicode.BigEndian, unicode.UseBOM, clean),
		"UTF-16, no mark":  utf16(unicode.LittleEndian, unicode.IgnoreBOM, clean),
		"titles":           "Business User , NAME\nMüller,a\n,b",
		"spaces, quotes":   "\ufeff\"name\";\"business_user\"\n a\u00a0; \"Müller\"\nb;\"\"",
		"blanks all round": "\n,,,\n,name,businessUser,\n,a,Müller,\n \n,,,\n,b,\n\n",
	} {
		rows, err := layout.Read([]byte(file), "")
		if got := cellsOf(rows); err != nil || !slices.Equal(got, []string{"a", "Müller", "b", ""}) {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	if rows, err := layout.Read([]byte("name\nM\xfcller \x80"), "Windows-1252"); err != nil || rows[0].Get("name") != "Müller €" {
		t.Errorf("a code page: got %q, %v", cellsOf(rows), err)
	}
}

func TestRefusalsNameTheirCause(t *testing.T) {
	for file, want := range map[string]string{
		" \n":                               "the file is empty",
		"name\na\nM\xfcller":                "row 3: is not UTF-8",
		"name\na\x00":                       "row 2: has a NUL",
		"PK\x03\x04":                        "workbook",
		"\xff\xfe\x00\x00":                  "UTF-32",
		"\xff\xfen\x00a":                    "no character",
		"Our units\nname\na":                `row 1: "Our units" is not a column`,
		"name;customer\n":                   `"customer" is not a column`,
		"businessUser\nx":                   "lacks the column name",
		"name,Name\n":                       "name twice",
		"name,businessUser\n\na":            "row 3: it ends before the column businessUser",
		"name,businessUser\na,Smith, Jones": `row 2: "Jones" is in column 3`,
		"name\na\n\"b\nc":                   `row 3: a " is out of place`,
		"name\n" + strings.Repeat(",", maxLine+1): "row 2: is longer than the limit",
		"name" + strings.Repeat("\na", MaxRows+1): "limit of 250000 rows",
	} {
		if _, err := layout.Read([]byte(file), ""); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.40q: got %v, want %q", file, err, want)
		}
	}
}

// roundTrip wants cells to come back unchanged, and none to be a formula, whichever separator a spreadsheet takes.
func roundTrip(t *testing.T, cells []string) {
	var file bytes.Buffer
	w := layout.NewWriter(&file)
	for row := range slices.Chunk(cells, 2) {
		w.Write(row)
	}
	if err := w.Flush(); err != nil {
		t.Fatal(err)
	}
	rows, err := layout.Read(file.Bytes(), "")
	if got := cellsOf(rows); err != nil || !slices.Equal(got, cells) {
		t.Fatalf("%q came back as %q, %v", cells, got, err)
	}
	split, err := layout.open(file.String()).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	for _, cell := range slices.Concat(split...) {
		for part := range strings.SplitSeq(cell, ";") {
			if strings.IndexAny(strings.TrimLeft(part, ` "`), triggers) == 0 {
				t.Fatalf("%q is a formula", cell)
			}
		}
	}
}

func TestWhatIsWrittenIsReadBackAndIsNoFormula(t *testing.T) {
	random, letters := rand.New(rand.NewPCG(1, 2)), []rune(`=+-@＝'";,| aü1`)
	cell := func() string {
		text := make([]rune, random.IntN(7))
		for i := range text {
			text[i] = letters[random.IntN(len(letters))]
		}
		return strings.TrimSpace(string(text))
	}
	for range 3000 {
		roundTrip(t, []string{cell() + "x", cell(), "x" + cell(), cell()})
	}
}

func FuzzRead(f *testing.F) {
	for _, seed := range []string{"name,businessUser\na,'=b\n", "sep=;\nname;\n\"a;+\";", "\xff\xfen\x00a\x00m\x00e\x00\n\x00a\x00"} {
		f.Add([]byte(seed), "")
	}
	f.Add([]byte("name\n\xfc"), "latin1")
	f.Fuzz(func(t *testing.T, file []byte, charset string) {
		rows, err := layout.Read(file, charset)
		cells := cellsOf(rows)
		// A guard can shield spaces from being trimmed, and it makes a row longer.
		padded := slices.ContainsFunc(cells, func(c string) bool { return c != strings.TrimFunc(c, invisible) })
		if err == nil && len(file) < maxLine/8 && !padded {
			roundTrip(t, cells)
		}
	})
}
