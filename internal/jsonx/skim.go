package jsonx

import (
	"bytes"
	"slices"
	"strings"
)

// maxSkimmed is the longest member, key included, that a Skimmer keeps.
const maxSkimmed = 4096

// Skimmer picks chosen top-level members out of a document that is too large
// or too broken to parse, so that its sender can still be answered. The
// document is written to it in pieces of any size.
type Skimmer struct {
	keys     []string
	found    []Value
	member   []byte // the top-level member being read
	depth    int
	inString bool
	escaped  bool
	done     bool
}

// NewSkimmer returns a Skimmer that looks for the given keys.
func NewSkimmer(keys ...string) *Skimmer {
	return &Skimmer{keys: keys, found: make([]Value, len(keys))}
}

// Write reads more of the document. It never fails.
func (s *Skimmer) Write(p []byte) (int, error) {
	for _, b := range p {
		switch {
		case s.done:
		case s.depth > 0:
			s.step(b)
		case b == '{':
			s.depth = 1
		case b == '[' || b == '"':
			s.done = true // not an object
		}
	}
	return len(p), nil
}

func (s *Skimmer) step(b byte) {
	switch {
	case s.escaped:
		s.escaped = false
	case s.inString:
		s.escaped, s.inString = b == '\\', b != '"'
	case b == '"':
		s.inString = true
	case b == '{' || b == '[':
		s.depth++
	case s.depth == 1 && (b == ',' || b == '}' || b == ']'):
		s.done = b != ','
		s.endMember()
		return
	case b == '}' || b == ']':
		s.depth--
	case strings.IndexByte(space, b) >= 0 && (len(s.member) == 0 || s.member[len(s.member)-1] == ' '):
		return // padding must not displace the member
	case strings.IndexByte(space, b) >= 0:
		b = ' '
	}
	if len(s.member) <= maxSkimmed {
		s.member = append(s.member, b)
	}
}

func (s *Skimmer) endMember() {
	member := s.member
	s.member = s.member[:0]
	if len(member) > maxSkimmed || len(member) == 0 || member[0] != '"' {
		return
	}
	c := checker{data: member, pos: 1}
	if c.restOfString() != nil {
		return
	}
	i := slices.IndexFunc(s.keys, Value(member[:c.pos]).IsKey)
	if c.skipSpace(); i < 0 || !c.accept(":") {
		return
	}
	c.skipSpace()
	start := c.pos
	if c.value(1) != nil {
		return
	}
	// Only the start has to be right: a comma may be missing after it. But the
	// start of 007 or 12-ab would be the id of another request.
	v := Value(member[start:c.pos])
	if v.IsNumber() && c.pos < len(member) && !c.accept(` "`) {
		return
	}
	if v, err := Parse(bytes.Clone(v)); err == nil {
		s.found[i] = v
	}
}

// Object ends the document, and returns an object of the members found.
func (s *Skimmer) Object() Value {
	s.endMember()
	return Marshal(func(w *Writer) {
		for i, v := range s.found {
			if v != nil {
				w.Raw(s.keys[i], v)
			}
		}
	})
}
