// Package text cleans up text that comes from outside: files saved by any editor,
// and the output of any program.
package text

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// BOM is the byte-order mark in UTF-8.
const BOM = "\ufeff"

// Decode returns data as UTF-8 without a byte-order mark. It reads UTF-8 and
// UTF-16. Anything else is an error, since a code page cannot be guessed.
func Decode(data []byte) ([]byte, error) {
	if len(data) >= 4 && (data[0] == 0 && data[1] == 0 || data[2] == 0 && data[3] == 0) {
		return nil, errors.New("the text is UTF-32 or binary: save it as UTF-8")
	}
	if order := utf16Order(data); order != nil {
		if len(data)%2 != 0 {
			return nil, errors.New("the text is UTF-16 but ends in half a character: save it as UTF-8")
		}
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		data = []byte(string(utf16.Decode(units)))
	}
	for bytes.HasPrefix(data, []byte(BOM)) {
		data = data[len(BOM):]
	}
	for i := 0; i < len(data); {
		r, n := utf8.DecodeRune(data[i:])
		if r == utf8.RuneError && n == 1 {
			return nil, fmt.Errorf("line %d: byte 0x%02x is not UTF-8: save the text as UTF-8", LineOf(data, i), data[i])
		}
		i += n
	}
	return data, nil
}

// utf16Order recognises UTF-16 by its mark, or by an ASCII first character.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	}
	return nil
}

// LineOf returns the number, from 1, of the line that holds data[offset].
func LineOf(data []byte, offset int) int {
	return 1 + bytes.Count(data[:offset], []byte{'\n'})
}

// Cut shortens s to at most limit bytes, at a character boundary, and marks
// the cut with three dots.
func Cut(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	end := max(limit-len("..."), 0)
	for end > 0 && !utf8.RuneStart(s[end]) {
		end--
	}
	return s[:end] + "..."[:min(limit, 3)]
}

// Quote shows a value from outside in a message: quoted, escaped and short.
func Quote(s string) string {
	return strconv.Quote(Cut(s, 64))
}

// OneLine makes s safe for a log or a terminal: line breaks become "; ", colour
// codes are dropped, and other control characters become spaces.
func OneLine(s string) string {
	var b strings.Builder
	var escape, lineBreak bool
	var previous, final rune // an escape sequence ends at a character from final up
	for _, r := range strings.TrimSpace(s) {
		switch {
		case r == 0x1b:
			escape, final = true, '0'
		case previous == 0x1b && r == '[':
			final = '@' // digits are its parameters
		case escape && r >= ' ' && r <= '~':
			escape = r < final
		case r == '\n' || r == '\r':
			escape, lineBreak = false, true
		default:
			if lineBreak && b.Len() > 0 {
				b.WriteString("; ")
			}
			if unicode.IsControl(r) {
				r = ' '
			}
			b.WriteRune(r)
			escape, lineBreak = false, false
		}
		previous = r
	}
	return b.String()
}

// Size writes a number of bytes for people, such as "1.5 MiB".
func Size(n int64) string {
	if n < 1024 {
		return strconv.FormatInt(n, 10) + " bytes"
	}
	value, unit := float64(n)/1024, 0
	for value >= 1023.95 { // which would be rounded to 1024
		value /= 1024
		unit++
	}
	digits := strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0")
	return digits + " " + "KMGTPE"[unit:unit+1] + "iB"
}

// Nearest returns the candidate that takes the fewest edits to reach from word.
func Nearest(word string, candidates []string) string {
	word = Cut(word, 64)
	best, fewest := "", -1
	for _, c := range candidates {
		if d := editDistance(word, c); fewest < 0 || d < fewest {
			best, fewest = c, d
		}
	}
	return best
}

// editDistance is the Levenshtein distance.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			replace := diagonal
			if a[i] != b[j] {
				replace++
			}
			diagonal = row[j+1]
			row[j+1] = min(replace, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// Capitalise makes a sentence of an error's text.
func Capitalise(s string) string {
	if s != "" && s[0] >= 'a' && s[0] <= 'z' {
		return string(s[0]-'a'+'A') + s[1:]
	}
	return s
}
