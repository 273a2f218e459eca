package core

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

const maxName = 128

// checkName trims a name that people will read and search for.
func checkName(field string, name *string) error {
	if *name = strings.TrimSpace(*name); *name == "" {
		return refuse(Invalid, "%s: is missing", field)
	}
	return checkText(field, *name, maxName)
}

func checkText(field, text string, limit int) error {
	if len(text) > limit {
		return refuse(Invalid, "%s: is longer than the limit of %d bytes", field, limit)
	} else if !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl) {
		return refuse(Invalid, "%s: must be UTF-8 with no control character", field)
	}
	return nil
}

// checkSlug is checkName for a name that stands in a URL.
func checkSlug(field string, name *string) error {
	if err := checkName(field, name); err != nil {
		return err
	}
	odd := func(r rune) bool {
		return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("._:@+-", r)
	}
	if strings.ContainsFunc(*name, odd) || strings.Trim(*name, ".") == "" {
		return refuse(Invalid, "%s: %q may only have ASCII letters, digits and . _ : @ + -", field, *name)
	}
	return nil
}

// tidy makes a device's text fit to be stored.
func tidy(text string, limit int) string {
	return strings.ReplaceAll(strings.ToValidUTF8(text[:min(len(text), limit)], ""), "\x00", "")
}
