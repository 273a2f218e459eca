package proto

import (
	"io"

	"sm-agent/internal/jsonx"
	"sm-agent/internal/text"
)

// RunFailure says that installed software has failed. Only Name is required.
type RunFailure struct {
	Type, Name, Version, Message string
}

// ReadRunFailure reads the fields that Write writes. Errors are recorded in o.
func ReadRunFailure(o jsonx.Object) RunFailure {
	word := func(key string) string {
		s := o.String(key)
		if err := checkWord(s); err != nil {
			o.Fail(key, err.Error())
		} else if s == "" && key == "name" {
			o.Fail(key, "is missing")
		}
		return s
	}
	return RunFailure{word("type"), word("name"), word("version"), text.Cut(text.OneLine(o.String("message")), MaxNameBytes)}
}

// Write adds the failure's fields to an object.
func (f *RunFailure) Write(w *jsonx.Writer) {
	w.String("type", f.Type)
	w.String("name", f.Name)
	w.String("version", f.Version)
	w.String("message", f.Message)
}

// WriteSoftwareList streams a list to out, as an object with the field softwareList.
func WriteSoftwareList(out io.Writer, list *List) error {
	return jsonx.Encode(out, func(w *jsonx.Writer) { writeList(w, list, listKey(KindSync), "modules") })
}
