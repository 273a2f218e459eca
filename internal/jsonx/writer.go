package jsonx

import (
	"bytes"
	"io"
	"slices"
	"strconv"
	"sync"
	"unicode/utf8"
)

// flushAt is how much a Writer gathers before it writes.
const flushAt = 8 << 10

var writers = sync.Pool{New: func() any { return new(Writer) }}

// Writer appends JSON to a small reused buffer, and streams it out. It puts in
// the commas. Where a method takes a key, "" means an element of an array or
// the document itself.
type Writer struct {
	out   io.Writer
	buf   []byte
	comma bool // whether the next value follows another
	err   error
}

// Encode writes to out the object whose members fill writes.
func Encode(out io.Writer, fill func(*Writer)) error {
	w := writers.Get().(*Writer)
	*w = Writer{out: out, buf: w.buf[:0]}
	w.BeginObject("")
	fill(w)
	w.EndObject()
	w.flush()
	err := w.err
	if w.out = nil; cap(w.buf) <= 4*flushAt {
		writers.Put(w)
	}
	return err
}

// Marshal returns the object whose members fill writes.
func Marshal(fill func(*Writer)) []byte {
	var b bytes.Buffer
	_ = Encode(&b, fill) // a Buffer takes every write
	return b.Bytes()
}

// Fail makes Encode return err, unless it is nil or there was an error before.
func (w *Writer) Fail(err error) {
	if w.err == nil {
		w.err = err
	}
}

func (w *Writer) flush() {
	if w.err == nil {
		_, w.err = w.out.Write(w.buf)
	}
	w.buf = w.buf[:0]
}

func (w *Writer) key(key string) {
	if len(w.buf) >= flushAt {
		w.flush()
	}
	if w.comma {
		w.buf = append(w.buf, ',')
	}
	if w.comma = true; key != "" {
		w.buf = append(AppendString(w.buf, key), ':')
	}
}

// BeginObject opens an object.
func (w *Writer) BeginObject(key string) { w.key(key); w.buf, w.comma = append(w.buf, '{'), false }

// EndObject closes an object.
func (w *Writer) EndObject() { w.buf, w.comma = append(w.buf, '}'), true }

// BeginArray opens an array.
func (w *Writer) BeginArray(key string) { w.key(key); w.buf, w.comma = append(w.buf, '['), false }

// EndArray closes an array.
func (w *Writer) EndArray() { w.buf, w.comma = append(w.buf, ']'), true }

// String writes a string.
func (w *Writer) String(key, s string) { w.key(key); w.buf = AppendString(w.buf, s) }

// Bytes writes a string.
func (w *Writer) Bytes(key string, s []byte) { w.key(key); w.buf = AppendString(w.buf, s) }

// Int writes a number.
func (w *Writer) Int(key string, n int64) { w.key(key); w.buf = strconv.AppendInt(w.buf, n, 10) }

// Bool writes true or false.
func (w *Writer) Bool(key string, b bool) { w.key(key); w.buf = strconv.AppendBool(w.buf, b) }

// Raw writes a value that is JSON already.
func (w *Writer) Raw(key string, v Value) { w.key(key); w.buf = append(w.buf, v...) }

// Member copies a member of another object, as Value.Members yields it.
func (w *Writer) Member(key, v Value) { w.Raw("", key); w.buf = append(append(w.buf, ':'), v...) }

// MembersExcept copies the members of an object, but for those with the given keys.
func (w *Writer) MembersExcept(object Value, keys ...string) {
	for key, value := range object.Members() {
		if !slices.ContainsFunc(keys, key.IsKey) {
			w.Member(key, value)
		}
	}
}

// OptRaw is Raw, unless v is nil.
func (w *Writer) OptRaw(key string, v Value) {
	if v != nil {
		w.Raw(key, v)
	}
}

// OptString writes a string, unless it is empty.
func (w *Writer) OptString(key, s string) {
	if s != "" {
		w.String(key, s)
	}
}

// OptInt writes a number, unless it is 0.
func (w *Writer) OptInt(key string, n int64) {
	if n != 0 {
		w.Int(key, n)
	}
}

// OptBool writes true, or nothing.
func (w *Writer) OptBool(key string, b bool) {
	if b {
		w.Bool(key, b)
	}
}

// Strings writes an array of strings.
func (w *Writer) Strings(key string, all []string) {
	w.BeginArray(key)
	for _, s := range all {
		w.String("", s)
	}
	w.EndArray()
}

// AppendString appends s as a JSON string. Bytes that are not UTF-8 become U+FFFD.
func AppendString[T string | []byte](dst []byte, s T) []byte {
	const hex = "0123456789abcdef"
	dst = append(dst, '"')
	for i := 0; i < len(s); i++ {
		switch b := s[i]; {
		case b == '"' || b == '\\':
			dst = append(dst, '\\', b)
		case b == '\n':
			dst = append(dst, '\\', 'n')
		case b < ' ':
			dst = append(dst, '\\', 'u', '0', '0', hex[b>>4], hex[b&0xf])
		case b < utf8.RuneSelf:
			dst = append(dst, b)
		default:
			var encoded [utf8.UTFMax]byte
			r, n := utf8.DecodeRune(encoded[:copy(encoded[:], s[i:])])
			dst = utf8.AppendRune(dst, r)
			i += n - 1
		}
	}
	return append(dst, '"')
}
