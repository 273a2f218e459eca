package proto

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"io"
)

// Limits of the software list.
const (
	// MaxListModules bounds the list of one plugin.
	MaxListModules = 100_000
	// MaxListBytes bounds the names and versions of all plugins together.
	MaxListBytes = 8 << 20
	// maxListLine is the longest line of a list's text.
	maxListLine = 32 << 10
)

// List is the installed software of a device. It can be large, so it is kept as
// text, in memory or in a file, and is only ever read in order:
//
//	TAB type NEWLINE           before the first module of each type
//	name TAB version NEWLINE   for each module
type List struct {
	text io.ReaderAt
	size int64
}

// NewList returns the list whose text is the first size bytes of text.
func NewList(text io.ReaderAt, size int64) *List { return &List{text, size} }

// Text returns the list in the form that NewList reads.
func (l *List) Text() *io.SectionReader { return io.NewSectionReader(l.text, 0, l.size) }

// Each calls visit for each module, type by type, and stops at its first error.
// The slices are reused.
func (l *List) Each(visit func(typ string, name, version []byte) error) error {
	lines := bufio.NewReaderSize(l.Text(), int(min(l.size, maxListLine)))
	typ := DefaultType
	for {
		line, err := lines.ReadSlice('\n')
		if err == io.EOF && len(line) == 0 {
			return nil
		} else if err != nil {
			return fmt.Errorf("read the software list: %w", err)
		}
		name, version, _ := bytes.Cut(line[:len(line)-1], []byte{'\t'})
		if len(name) == 0 {
			typ = cmp.Or(string(version), DefaultType)
		} else if err := visit(typ, name, version); err != nil {
			return err
		}
	}
}

// ListBuilder collects a List. The zero value is ready for Begin.
type ListBuilder struct {
	text    chunks
	typ     string
	modules int // in the current type
	bytes   int // of names and versions, in all types
	line    []byte
}

// Begin starts the modules of a type. A type that gets none is left out.
func (b *ListBuilder) Begin(typ string) {
	b.typ, b.modules = typ, 0
}

// Add adds a module to the current type. Tabs and newlines become spaces.
func (b *ListBuilder) Add(name, version []byte) error {
	if len(name) == 0 {
		return nil
	}
	b.line = b.line[:0]
	if b.modules == 0 {
		b.line = appendField(append(b.line, '\t'), []byte(b.typ), '\n')
	}
	b.line = appendField(appendField(b.line, name, '\t'), version, '\n')
	switch {
	case b.modules == MaxListModules:
		return fmt.Errorf("the list has more than the limit of %d modules", MaxListModules)
	case len(b.line) > maxListLine:
		return fmt.Errorf("a module's name and version pass the limit of %d bytes", maxListLine)
	case b.bytes+len(name)+len(version) > MaxListBytes:
		return fmt.Errorf("the names and versions of all types pass the limit of %d MiB", MaxListBytes>>20)
	}
	b.modules, b.bytes = b.modules+1, b.bytes+len(name)+len(version)
	b.text.write(b.line)
	return nil
}

// List returns what was collected. The builder must not be used again.
func (b *ListBuilder) List() *List { return NewList(&b.text, b.text.size) }

func appendField(dst, field []byte, end byte) []byte {
	for _, c := range field {
		if c == '\t' || c == '\n' {
			c = ' '
		}
		dst = append(dst, c)
	}
	return append(dst, end)
}

// chunks is a buffer that grows without copying, so that a long list costs its
// own size and no more.
type chunks struct {
	blocks []*[chunkSize]byte
	size   int64
}

const chunkSize = 16 << 10

func (c *chunks) write(p []byte) {
	for len(p) > 0 {
		if c.size == int64(len(c.blocks))*chunkSize {
			c.blocks = append(c.blocks, new([chunkSize]byte))
		}
		n := copy(c.blocks[c.size/chunkSize][c.size%chunkSize:], p)
		p, c.size = p[n:], c.size+int64(n)
	}
}

// ReadAt is only called through a SectionReader, which keeps it within size.
func (c *chunks) ReadAt(p []byte, offset int64) (int, error) {
	for done := 0; done < len(p); {
		at := offset + int64(done)
		done += copy(p[done:], c.blocks[at/chunkSize][at%chunkSize:])
	}
	return len(p), nil
}
