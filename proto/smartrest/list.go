package smartrest

import (
	"cmp"
	"fmt"
	"strings"

	"sm-agent/proto"
)

// maxField keeps one module within a message, even if it is all quotes.
const maxField = 2048

// TooLongError says that a list does not fit into template 116.
type TooLongError struct{ Size int }

func (e *TooLongError) Error() string {
	return fmt.Sprintf("the software list has %d bytes, and Cumulocity takes %d in a message (c8y-list)", e.Size, MaxPayload)
}

func field(s string) string { return clean(s, maxField) }

// WholeList returns template 116, which cannot be split, or a TooLongError.
func WholeList(list *proto.List) (string, error) {
	line, size := []byte("116"), 0
	err := list.Each(func(typ string, name, version []byte) error {
		suffix := "::" + field(typ)
		if typ == proto.DefaultType {
			if suffix = ""; strings.Contains(string(version), "::") {
				suffix = "::"
			}
		}
		if line = appendFields(line, field(string(name)), field(string(version))+suffix, ""); len(line) > MaxPayload {
			line, size = line[:0], size+len(line) // from here on it is only measured
		}
		return nil
	})
	if err == nil && size > 0 {
		err = &TooLongError{size + len(line)}
	}
	return string(line), err
}

// SplitList gives send the list as one 140, which replaces the cloud's, and as
// many 141 as it takes. It stops at send's first error.
func SplitList(list *proto.List, send func(message string) error) error {
	line := []byte("140")
	err := list.Each(func(typ string, name, version []byte) error {
		full := len(line)
		// A version is mandatory here. One space stands for none, as it does in the cloud's URLs.
		if line = appendFields(line, field(string(name)), cmp.Or(field(string(version)), " "), field(typ), ""); len(line) <= MaxPayload {
			return nil
		}
		message := string(line[:full])
		line = append(append(line[:0], "141"...), line[full:]...)
		return send(message)
	})
	if err != nil {
		return err
	} else if len(line) == len("140") {
		line = appendFields(line, "", "", "", "")
	}
	return send(string(line))
}
