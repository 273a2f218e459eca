package settings

import (
	"errors"
	"strings"
	"unicode"

	"sm-agent/internal/text"
)

// line is a line of the settings file that is not blank or a comment.
type line struct {
	number     int
	key, value string
	err        error
}

// parseFile reads "key = value" lines. No error quotes a value, which may be a password.
func parseFile(data []byte) ([]line, error) {
	data, err := text.Decode(data)
	if err != nil {
		return nil, err
	}
	content := strings.ReplaceAll(strings.ReplaceAll(string(data), "\r\n", "\n"), "\r", "\n")
	var lines []line
	number := 0
	for raw := range strings.SplitSeq(content, "\n") {
		number++
		if raw = strings.TrimFunc(raw, isBlank); raw == "" || raw[0] == '#' || raw[0] == ';' {
			continue
		}
		key, value, found := strings.Cut(raw, "=")
		l := line{number: number, key: normalKey(key), value: parseValue(value)}
		// The text before a later = may be a password.
		if !found || strings.Contains(l.key, ":") || len(strings.Fields(l.key)) > 1 {
			l.err = errors.New(`expected "key = value"`)
		}
		lines = append(lines, l)
	}
	return lines, nil
}

// isBlank includes the invisible marks that joining files, and DOS, leave behind.
func isBlank(r rune) bool {
	return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' || r == 0x1a
}

// parseValue removes a comment, which starts at a # after a space, and quotes
// that enclose the whole value.
func parseValue(raw string) string {
	value := strings.TrimFunc(raw, isBlank)
	for _, quotes := range [...][2]string{{`"`, `"`}, {"'", "'"}, {"\u201c", "\u201d"}, {"\u2018", "\u2019"}} {
		if inner, opened := strings.CutPrefix(value, quotes[0]); opened {
			inner, rest, closed := strings.Cut(inner, quotes[1])
			if rest = strings.TrimSpace(rest); closed && (rest == "" || rest[0] == '#') {
				return inner
			}
		}
	}
	for _, comment := range [...]string{" #", "\t#"} {
		raw, _, _ = strings.Cut(raw, comment)
	}
	return strings.TrimFunc(raw, isBlank)
}
