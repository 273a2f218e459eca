package sheet

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/unicode/norm"
)

// maxLine is far above any real row. It bounds the cells that one row can make.
const maxLine = 64 << 10

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// decode returns UTF-8 with \n line ends. It never guesses a code page.
func decode(data []byte, charset string) (string, error) {
	from, err := encodingOf(data, charset)
	if err == nil && from != nil {
		data, err = from.NewDecoder().Bytes(data)
	}
	if err != nil {
		return "", err
	}
	text := strings.TrimRight(lineEnds.Replace(strings.TrimLeft(string(data), "\ufeff")), "\x1a") // DOS ends a file with ^Z
	number := 0
	for line := range strings.Lines(text) {
		switch number++; {
		case len(line) > maxLine:
			return "", fmt.Errorf("row %d: is longer than the limit of %d bytes", number, maxLine)
		case strings.Contains(line, "\x00"):
			return "", fmt.Errorf("row %d: has a NUL byte, so this is not text; save it as CSV UTF-8", number)
		case !utf8.ValidString(line):
			return "", fmt.Errorf("row %d: is not UTF-8; save the file as CSV UTF-8, or name its code page, as in charset=windows-1252", number)
		case from != nil && strings.ContainsRune(line, utf8.RuneError):
			return "", fmt.Errorf("row %d: has bytes that are no character in the file's encoding; save it as CSV UTF-8", number)
		}
	}
	return norm.NFC.String(text), nil // macOS may write ü as u and a mark
}

var zeroWidth = strings.NewReplacer("\u200b", "", "\ufeff", "")

// Key is the same for a stored name as for the cell that is read for it.
func Key(name string) string { return strings.TrimSpace(norm.NFC.String(zeroWidth.Replace(name))) }

// encodingOf returns nil for UTF-8. What the file itself shows wins over charset.
func encodingOf(data []byte, charset string) (encoding.Encoding, error) {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	switch {
	case starts("PK\x03\x04"), starts("\xd0\xcf\x11\xe0"):
		return nil, errors.New("this is a workbook or a ZIP file; save the sheet as CSV UTF-8")
	case starts("\x1f\x8b"):
		return nil, errors.New("this is a gzip file; unpack it first")
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		return nil, errors.New("the file is in UTF-32; save it as CSV UTF-8")
	case starts("\xff\xfe"), len(data) > 1 && data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), nil
	case starts("\xfe\xff"), len(data) > 1 && data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), nil
	case starts("\ufeff"), charset == "":
		return nil, nil
	}
	named, err := htmlindex.Get(charset)
	if err != nil {
		return nil, fmt.Errorf("charset: %.40q is not known; windows-1252, windows-1251 and shift_jis are examples", charset)
	} else if named == unicode.UTF8 {
		return nil, nil
	}
	return named, nil
}
