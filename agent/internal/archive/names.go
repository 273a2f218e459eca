package archive

import (
	"fmt"
	"net/url"
	"strings"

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

func checkLength(what, word string) error {
	if len(escape(word)) > maxFileName {
		return fmt.Errorf("the %s %s is longer, as a directory name, than the limit of %d bytes", what, text.Quote(word), maxFileName)
	}
	return nil
}
