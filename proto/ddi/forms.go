package ddi

import (
	"slices"
	"strconv"
	"strings"
	"unicode"

	"sm-agent/internal/text"
)

const (
	// maxPlainBytes is the size of a message in hawkBit's database. Its older releases do not split a longer one.
	maxPlainBytes = 512
	maxShortBytes = 250
	// maxAttributeBytes is the limit of both hawkBit and sm-fleet.
	maxAttributeBytes = 128
)

// Forms returns the feedback in ever simpler forms, for a server that refuses its text. hawkBit
// refuses what looks like HTML, its database may refuse a character, and a firewall almost anything.
// The forms are: as it is; in ASCII with no markup; as one short line of words; with no details.
func (f Feedback) Forms() []Feedback {
	var plain, short []string
	details := f.details()
	for _, detail := range details {
		for rest := plainText(detail); rest != "" && len(plain) < maxDetails; {
			end := min(len(rest), maxPlainBytes)
			plain, rest = append(plain, rest[:end]), rest[end:]
		}
	}
	isSeparator := func(r rune) bool { return !isAlphanumeric(r) && !strings.ContainsRune(".,:-_", r) }
	if words := strings.FieldsFunc(strings.Join(details, " "), isSeparator); len(words) > 0 {
		short = []string{cutMiddle(strings.Join(words, " "), maxShortBytes)}
	}
	var forms []Feedback
	for _, f.Details = range [...][]string{details, plain, short, nil} {
		if len(forms) == 0 || !slices.Equal(f.Details, forms[len(forms)-1].Details) {
			forms = append(forms, f)
		}
	}
	return forms
}

// cutMiddle shortens s to limit bytes. It keeps the end too, because a program's last words usually name the cause.
func cutMiddle(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	return text.Cut(s, limit/2) + strings.ToValidUTF8(s[len(s)-limit/2:], "")
}

// plainText writes angle brackets as square ones, and other characters than ASCII as Go does in a string.
func plainText(s string) string {
	var b strings.Builder
	for _, r := range s {
		switch {
		case r == '<':
			b.WriteByte('[')
		case r == '>':
			b.WriteByte(']')
		case r > unicode.MaxASCII:
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		default:
			b.WriteRune(r)
		}
	}
	return b.String()
}

// attributeText replaces what hawkBit refuses in an attribute: all but printable ASCII, and ~ and `.
func attributeText(s string) string {
	return text.Cut(strings.Map(func(r rune) rune {
		if r < ' ' || r >= '~' || r == '`' {
			return '_'
		}
		return r
	}, s), maxAttributeBytes)
}
