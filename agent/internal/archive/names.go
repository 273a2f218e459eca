package archive

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"unicode"
	"unicode/utf8"

	"sm-agent/internal/text"
)

const (
	// maxFileName leaves room for a copy's number within the usual 255 bytes.
	maxFileName = 240
	// emptyWord is the file name of the empty version. No other escapes to it.
	emptyWord = "%"
	// copyMark comes before the number of a second directory for one version.
	copyMark = "@"
)

// escape makes a file name of any word, and a different one for each. Usual
// names and versions stay as they are. The result is never hidden, reserved, or
// unsafe in a shell or in PATH.
func escape(word string) string {
	if word == "" {
		return emptyWord
	}
	reserved := word == currentLink || word == "lost+found" || word[0] == '.'
	var name []byte
	for i, c := range []byte(word) {
		plain := c >= 0x80 || c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || strings.IndexByte("0123456789._+-~", c) >= 0
		if plain && (i > 0 || !reserved) {
			name = append(name, c)
		} else {
			name = fmt.Appendf(name, "%%%02X", c)
		}
	}
	return string(name)
}

// unescape undoes escape. It returns as it is what escape did not make.
func unescape(name string) string {
	if name == emptyWord {
		return ""
	}
	if word, err := url.PathUnescape(name); err == nil && escape(word) == name {
		return word
	}
	return name
}

// versionIn returns the version that a directory of that name holds.
func versionIn(dir string) string {
	name, _, _ := strings.Cut(dir, copyMark)
	return unescape(name)
}

// checkModule says why a name and version cannot be installed.
func checkModule(name, version string) error {
	if name == "" {
		return errors.New("the name is empty")
	}
	return joinErrors(checkWord("name", name), checkWord("version", version))
}

// checkWord refuses what a hook could misuse. escape makes the agent's own paths safe, but a hook
// gets the text as it is, and may run "/etc/init.d/$SM_APP_NAME" or forget its quotes.
func checkWord(what, word string) error {
	refuse := func(why string) error { return fmt.Errorf("the %s %s %s", what, text.Quote(word), why) }
	if len(escape(word)) > maxFileName {
		return refuse(fmt.Sprintf("is longer, as a directory name, than the limit of %d bytes", maxFileName))
	} else if !utf8.ValidString(word) || strings.ContainsFunc(word, unicode.IsControl) {
		return refuse("holds a control character, or is not UTF-8")
	}
	for i, field := range strings.Fields(word) {
		switch elements := "/" + field + "/"; {
		case field[0] == '-' && (i == 0 || len(field) > 1): // "Viewer - Beta" is allowed
			return refuse("would read as an option in an archive's hooks")
		case field[0] == '/', strings.Contains(elements, "/../"), strings.Contains(elements, "/./"):
			return refuse("would read as a path in an archive's hooks")
		}
	}
	return nil
}
