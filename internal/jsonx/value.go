package jsonx

import (
	"bytes"
	"errors"
	"iter"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"

	"github.com/valyala/fastjson"
)

// Value is the text of one JSON value that Parse has checked. The nil Value is
// one that is absent.
type Value []byte

// IsObject reports whether v is an object.
func (v Value) IsObject() bool { return len(v) > 0 && v[0] == '{' }

// IsArray reports whether v is an array.
func (v Value) IsArray() bool { return len(v) > 0 && v[0] == '[' }

// IsString reports whether v is a string.
func (v Value) IsString() bool { return len(v) > 0 && v[0] == '"' }

// IsNumber reports whether v is a number.
func (v Value) IsNumber() bool { return len(v) > 0 && (v[0] == '-' || v[0] >= '0' && v[0] <= '9') }

// IsNull reports whether v is null or absent.
func (v Value) IsNull() bool { return len(v) == 0 || v[0] == 'n' }

// Text decodes a string. It returns "" for any other value.
func (v Value) Text() string {
	if !v.IsString() {
		return ""
	}
	if bytes.IndexByte(v, '\\') < 0 {
		return string(v[1 : len(v)-1])
	}
	return string(v.fixSurrogates().decode().GetStringBytes())
}

// fixSurrogates returns the string v with U+FFFD for each half of a surrogate
// pair that stands alone. fastjson would keep the escape as text, or swallow
// the one after it.
func (v Value) fixSurrogates() Value {
	const size = len(`\u0000`)
	copied := false
	for i := 0; i < len(v); i++ {
		if v[i] != '\\' {
			continue
		}
		switch unit := escapedUnit(v[i:]); {
		case !utf16.IsSurrogate(unit):
			i++ // what is escaped may be a backslash
		case utf16.DecodeRune(unit, escapedUnit(v[i+size:])) != unicode.ReplacementChar:
			i += size
		default:
			if !copied {
				v, copied = bytes.Clone(v), true
			}
			copy(v[i:], `\ufffd`)
		}
	}
	return v
}

// escapedUnit returns the UTF-16 unit whose escape starts data, or 0.
func escapedUnit(data []byte) rune {
	if len(data) < 6 || data[0] != '\\' || data[1] != 'u' {
		return 0
	}
	unit, _ := strconv.ParseUint(string(data[2:6]), 16, 16) // Parse has checked the digits
	return rune(unit)
}

// decode must be given a scalar. Parse is stricter than fastjson, so this
// cannot fail.
func (v Value) decode() *fastjson.Value {
	decoded, _ := fastjson.ParseBytes(v)
	return decoded
}

// Members yields the key and value of each member of an object.
func (v Value) Members() iter.Seq2[Value, Value] {
	return func(yield func(Value, Value) bool) {
		if !v.IsObject() {
			return
		}
		for key, rest := next(v[1:]); key != nil; key, rest = next(rest) {
			var value Value
			if value, rest = next(rest); !yield(key, value) {
				return
			}
		}
	}
}

// Elements yields the elements of an array, with their indices.
func (v Value) Elements() iter.Seq2[int, Value] {
	return func(yield func(int, Value) bool) {
		if !v.IsArray() {
			return
		}
		element, rest := next(v[1:])
		for i := 0; element != nil && yield(i, element); i++ {
			element, rest = next(rest)
		}
	}
}

// Get returns the last member of an object that has the given key, or nil.
// Letter case is ignored: a "Version" skipped as an unknown field would
// install the wrong software.
func (v Value) Get(key string) Value {
	var found Value
	for k, value := range v.Members() {
		if k.IsKey(key) {
			found = value
		}
	}
	return found
}

// IsKey reports whether the string v spells key, letter case and outer spaces aside.
func (v Value) IsKey(key string) bool {
	if first := v[1]; first >= 'a' && first <= 'z' && key != "" && first != key[0]|0x20 {
		return false // the usual case, and reading a module asks it some twenty times
	}
	if bytes.IndexByte(v, '\\') >= 0 {
		return strings.EqualFold(strings.TrimSpace(v.Text()), key)
	}
	return bytes.EqualFold(bytes.TrimSpace(v[1:len(v)-1]), []byte(key))
}

// next cuts the next key or value from the inside of a container. It returns
// nil at the container's end.
func next(data []byte) (Value, []byte) {
	for data[0] <= ' ' || data[0] == ',' || data[0] == ':' {
		data = data[1:]
	}
	if data[0] == '}' || data[0] == ']' {
		return nil, nil
	}
	if data[0] != '"' && data[0] != '{' && data[0] != '[' {
		end := bytes.IndexAny(data, space+",]}")
		return data[:end], data[end:]
	}
	for i, depth := 0, 0; ; i++ {
		switch data[i] {
		case '"':
			for i++; data[i] != '"'; i++ {
				if data[i] == '\\' {
					i++
				}
			}
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		}
		if depth == 0 {
			return data[:i+1], data[i+1:]
		}
	}
}

// Object reads the typed fields of a JSON object. A field that is absent or
// null gives the zero value. The first field of the wrong type is remembered,
// with its path, for Err.
type Object struct {
	Value
	path string
	err  *error
}

// Root starts reading a document.
func Root(v Value) Object {
	o := Object{Value: v, err: new(error)}
	if !v.IsObject() {
		*o.err = errors.New("the document must be a JSON object")
	}
	return o
}

// Err returns the first error found in any part of the document.
func (o Object) Err() error { return *o.err }

// Fail records an error in a field, unless one was found before.
func (o Object) Fail(key, problem string) {
	if *o.err == nil {
		*o.err = errors.New(o.path + key + ": " + problem)
	}
}

// Has reports whether a field is present and not null.
func (o Object) Has(key string) bool { return !o.Get(key).IsNull() }

// Require records an error if a field is absent or null.
func (o Object) Require(key string) {
	if !o.Has(key) {
		o.Fail(key, "is missing")
	}
}

func (o Object) field(key string, fits func(Value) bool, want string) Value {
	v := o.Get(key)
	if v.IsNull() {
		return nil
	}
	if !fits(v) {
		o.Fail(key, "must be "+want)
		return nil
	}
	return v
}

// String reads a string.
func (o Object) String(key string) string {
	return o.field(key, Value.IsString, "a string").Text()
}

// Bool reads true or false.
func (o Object) Bool(key string) bool {
	v := o.field(key, func(v Value) bool { return v[0] == 't' || v[0] == 'f' }, "true or false")
	return v != nil && v[0] == 't'
}

// Int reads a whole number that is not negative.
func (o Object) Int(key string) int64 {
	const want = "a whole number, 0 or more"
	v := o.field(key, Value.IsNumber, want)
	if v == nil {
		return 0
	}
	n, err := v.decode().Int64()
	if err != nil || n < 0 {
		o.Fail(key, "must be "+want)
		return 0
	}
	return n
}

// Object reads an inner object. An absent one has no fields.
func (o Object) Object(key string) Object {
	return Object{o.field(key, Value.IsObject, "an object"), o.path + key + ".", o.err}
}

// Strings reads an array of strings.
func (o Object) Strings(key string) []string {
	var all []string
	for _, v := range o.field(key, Value.IsArray, "an array").Elements() {
		if !v.IsString() {
			o.Fail(key, "must hold only strings")
			return nil
		}
		all = append(all, v.Text())
	}
	return all
}

// Objects yields each element of an array of objects, until an error is found.
func (o Object) Objects(key string) iter.Seq[Object] {
	return func(yield func(Object) bool) {
		for i, v := range o.field(key, Value.IsArray, "an array").Elements() {
			name := key + "[" + strconv.Itoa(i) + "]"
			if !v.IsObject() {
				o.Fail(name, "must be an object")
			}
			if o.Err() != nil || !yield(Object{v, o.path + name + ".", o.err}) {
				return
			}
		}
	}
}
