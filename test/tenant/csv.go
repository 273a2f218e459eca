package tenant

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

// Row writes one SmartREST row as the tenant does, with a backslash before an inner quote.
func Row(values ...string) string {
	written := make([]string, len(values))
	for i, value := range values {
		if written[i] = value; needsQuotes(value) {
			written[i] = `"` + strings.ReplaceAll(value, `"`, `\"`) + `"`
		}
	}
	return strings.Join(written, ",")
}

func needsQuotes(value string) bool {
	return strings.ContainsAny(value, "\",\n\r\t") || strings.Trim(value, " ") != value
}

// readRows reads a payload, and forgives nothing. An inner quote may be \", as
// the MQTT guide has it, or "", as the guide to SmartREST 1.0 has it.
func readRows(payload string) (rows [][]string, err error) {
	if !utf8.ValidString(payload) {
		return nil, errors.New("the payload is not UTF-8")
	}
	var row []string
	for rest := strings.TrimSuffix(payload, "\n"); ; rest = rest[1:] {
		var value string
		if value, rest, err = readValue(rest); err != nil {
			return nil, err
		}
		row = append(row, value)
		switch {
		case rest == "":
			return append(rows, row), nil
		case rest[0] == '\n':
			rows, row = append(rows, row), nil
		case rest[0] != ',':
			return nil, fmt.Errorf("%.20q follows a closing quote", rest)
		}
	}
}

func readValue(text string) (value, rest string, err error) {
	if !strings.HasPrefix(text, `"`) {
		end := strings.IndexAny(text, ",\n")
		if end < 0 {
			end = len(text)
		}
		if needsQuotes(text[:end]) {
			return "", "", fmt.Errorf("%.80q needs quotes", text[:end])
		}
		return text[:end], text[end:], nil
	}
	var b strings.Builder
	for i := 1; i < len(text); i++ {
		if strings.HasPrefix(text[i:], `\"`) || strings.HasPrefix(text[i:], `""`) {
			i++
		} else if text[i] == '"' {
			return b.String(), text[i+1:], nil
		}
		b.WriteByte(text[i])
	}
	return "", "", errors.New("a quote is not closed")
}
