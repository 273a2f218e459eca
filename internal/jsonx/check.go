// Package jsonx reads and writes JSON in memory that does not grow with the
// number of values.
//
// A fastjson tree costs 80 bytes or more for each value, which is 200 MB for a
// hostile megabyte. So a document is checked once, then walked as text, and
// fastjson decodes only the values that are asked for. Output does not use
// fastjson, whose string escapes are Go's and not JSON's.
package jsonx

import (
	"bytes"
	"errors"
	"fmt"
	"strings"

	"sm-agent/internal/text"
)

// MaxDepth is how deeply arrays and objects may nest.
const MaxDepth = 32

// Parse checks that data is one JSON document, and returns it. It accepts a
// byte-order mark, UTF-16 and trailing commas. Those commas are blanked in
// data itself, so that every part of the result is strict JSON.
func Parse(data []byte) (Value, error) {
	data, err := text.Decode(data)
	if err != nil {
		return nil, err
	}
	c := checker{data: data}
	if err := c.value(0); err != nil {
		return nil, err
	}
	if c.skipSpace(); c.pos < len(data) {
		return nil, c.expected("the end")
	}
	return bytes.TrimSpace(data), nil
}

// CheckObject says why data cannot stand, as it is, as an object inside another one.
func CheckObject(data []byte) error {
	c := checker{data: data}
	if !Value(data).IsObject() {
		return errors.New("must be a JSON object")
	} else if err := c.value(1); err != nil {
		return err
	} else if c.pos < len(data) {
		return c.expected("the end")
	}
	return nil
}

type checker struct {
	data []byte
	pos  int
}

func (c *checker) expected(what string) error {
	found := "the end"
	if c.pos < len(c.data) {
		found = text.Quote(text.Cut(string(c.data[c.pos:min(c.pos+20, len(c.data))]), 16))
	}
	return fmt.Errorf("not valid JSON: line %d: expected %s, found %s", text.LineOf(c.data, c.pos), what, found)
}

// accept steps over the next byte if it is one of set.
func (c *checker) accept(set string) bool {
	if c.pos < len(c.data) && strings.IndexByte(set, c.data[c.pos]) >= 0 {
		c.pos++
		return true
	}
	return false
}

// acceptRun steps over one or more bytes of set.
func (c *checker) acceptRun(set string) (found bool) {
	for c.accept(set) {
		found = true
	}
	return found
}

func (c *checker) skipSpace() { c.acceptRun(space) }

func (c *checker) value(depth int) error {
	c.skipSpace()
	switch {
	case c.accept("{"):
		return c.container(depth+1, "}")
	case c.accept("["):
		return c.container(depth+1, "]")
	case c.accept(`"`):
		return c.restOfString()
	}
	for _, word := range [...]string{"true", "false", "null"} {
		if bytes.HasPrefix(c.data[c.pos:], []byte(word)) {
			c.pos += len(word)
			return nil
		}
	}
	return c.number()
}

func (c *checker) container(depth int, end string) error {
	if depth > MaxDepth {
		return fmt.Errorf("nesting is deeper than the limit of %d", MaxDepth)
	}
	if c.skipSpace(); c.accept(end) {
		return nil
	}
	for {
		if end == "}" {
			if err := c.key(); err != nil {
				return err
			}
		}
		if err := c.value(depth); err != nil {
			return err
		}
		if c.skipSpace(); c.accept(end) {
			return nil
		}
		comma := c.pos
		if !c.accept(",") {
			return c.expected("a comma or " + end)
		}
		if c.skipSpace(); c.accept(end) {
			c.data[comma] = ' '
			return nil
		}
	}
}

func (c *checker) key() error {
	if !c.accept(`"`) {
		return c.expected("a key in double quotes")
	}
	if err := c.restOfString(); err != nil {
		return err
	}
	if c.skipSpace(); !c.accept(":") {
		return c.expected("a colon")
	}
	return nil
}

func (c *checker) restOfString() error {
	for c.pos < len(c.data) && c.data[c.pos] >= ' ' {
		b := c.data[c.pos]
		c.pos++
		switch {
		case b == '"':
			return nil
		case b != '\\', c.accept(`"\/bfnrt`):
		case c.accept("u"):
			for range 4 {
				if !c.accept(digits + "abcdefABCDEF") {
					return c.expected("a hexadecimal digit")
				}
			}
		default:
			return c.expected("an escape after the backslash")
		}
	}
	return c.expected("a closing quote")
}

func (c *checker) number() error {
	c.accept("-")
	if !c.accept("0") && !c.acceptRun(digits) {
		return c.expected("a value")
	}
	if c.accept(".") && !c.acceptRun(digits) {
		return c.expected("a digit")
	}
	if c.accept("eE") {
		if c.accept("+-"); !c.acceptRun(digits) {
			return c.expected("a digit")
		}
	}
	return nil
}

const (
	space  = " \t\r\n"
	digits = "0123456789"
)
