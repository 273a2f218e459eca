// Package smartrest is the part of Cumulocity's SmartREST 2.0 that software
// management needs: its CSV, the static templates, and operations as JSON.
package smartrest

import (
	"errors"
	"iter"
	"strings"
	"unicode"

	"sm-agent/internal/text"
)

// MaxPayload is the most that may be published on s/us. Cumulocity's limit of
// 16184 bytes counts the MQTT header, which has 11 at QoS 1.
const MaxPayload = 16184 - 11

// errQuoting is the error for a record whose quotes do not pair up.
var errQuoting = errors.New("the quotes of its SmartREST line do not pair up")

// Line returns a record, without a line break.
func Line(fields ...string) string { return string(appendFields(nil, fields...)[1:]) }

// Name returns a name as a field of a record, with whatever Cumulocity does not take left out.
func Name(s string) string { return Line(field(s)) }

// clean makes any text valid for a field. It drops control characters other than line breaks and tabs. A backslash
// before a quote, including the closing quote, would be ambiguous, so it becomes a slash.
func clean(s string, limit int) string {
	s = strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && !strings.ContainsRune("\r\n\t", r) {
			return -1
		}
		return r
	}, strings.ToValidUTF8(s, "?"))
	s = strings.ReplaceAll(text.Cut(s, limit), `\"`, `/"`)
	if start, ok := strings.CutSuffix(s, `\`); ok && needsQuotes(s) {
		return start + "/"
	}
	return s
}

func needsQuotes(field string) bool {
	return strings.ContainsAny(field, ",\"\r\n\t") || strings.TrimSpace(field) != field
}

// appendFields puts a comma before each field.
func appendFields(dst []byte, fields ...string) []byte {
	for _, field := range fields {
		dst = append(dst, ',')
		if needsQuotes(field) {
			field = `"` + strings.ReplaceAll(field, `"`, `""`) + `"`
		}
		dst = append(dst, field...)
	}
	return dst
}

// Records yields the records of a message. An inner quote may be doubled, as
// Cumulocity's own clients write it, or follow a backslash, as its manual says.
// A record that is neither is split at each comma, and comes with an error.
func Records(message string) iter.Seq2[[]string, error] {
	return func(yield func([]string, error) bool) {
		// The whole message decides: read the wrong way, a line inside a field could pass for a record.
		likely, other := `""`, `\"`
		if strings.Contains(message, other) && !readable(message, likely) {
			likely, other = other, likely
		}
		for rest := message; ; {
			if rest = strings.TrimLeft(rest, "\r\n"); rest == "" {
				return
			}
			var err error
			fields, after, ok := readRecord(rest, likely)
			if !ok {
				fields, after, ok = readRecord(rest, other)
			}
			if !ok {
				var line string
				line, after, _ = strings.Cut(rest, "\n")
				fields, err = strings.Split(line, ","), errQuoting
			}
			if rest = after; !yield(fields, err) {
				return
			}
		}
	}
}

func readable(message, escape string) (ok bool) {
	for ok = true; ok && message != ""; {
		_, message, ok = readRecord(strings.TrimLeft(message, "\r\n"), escape)
	}
	return ok
}

func readRecord(s, escape string) (fields []string, rest string, ok bool) {
	for {
		var field string
		if strings.HasPrefix(s, `"`) {
			if field, s, ok = readQuoted(s[1:], escape); !ok {
				return nil, "", false
			}
		} else if end := strings.IndexAny(s, ",\"\r\n"); end >= 0 {
			field, s = s[:end], s[end:]
		} else {
			field, s = s, ""
		}
		if fields = append(fields, field); !strings.HasPrefix(s, ",") {
			return fields, s, s == "" || s[0] == '\r' || s[0] == '\n'
		}
		s = s[1:]
	}
}

func readQuoted(s, escape string) (field, rest string, ok bool) {
	for i := 0; i < len(s); i++ {
		if strings.HasPrefix(s[i:], escape) {
			i++
		} else if s[i] == '"' {
			return strings.ReplaceAll(s[:i], escape, `"`), s[i+1:], true
		}
	}
	return "", "", false
}
