package api

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"reflect"
	"strings"
	"unicode/utf8"

	"github.com/danielgtaylor/huma/v2"

	"sm-agent/fleet/internal/core"
)

// strictJSON refuses bytes that encoding/json would replace in silence, and takes a byte-order mark.
var strictJSON = huma.Format{
	Marshal: huma.DefaultJSONFormat.Marshal,
	Unmarshal: func(data []byte, v any) error {
		if !utf8.Valid(data) {
			return errors.New("the body must be UTF-8")
		}
		return json.Unmarshal(bytes.TrimPrefix(data, []byte("\ufeff")), v)
	},
}

// checkInput refuses, anywhere in a call, text that PostgreSQL cannot store and times that JSON cannot show.
func checkInput(v reflect.Value, name string) (err error) {
	switch v.Kind() {
	case reflect.String:
		if !utf8.ValidString(v.String()) || strings.Contains(v.String(), "\x00") {
			return huma.Error422UnprocessableEntity(name + ": must be UTF-8 with no NUL")
		}
	case reflect.Int64:
		if t, ok := reflect.TypeAssert[core.Time](v); ok && (t < 0 || t.Time().Year() > 9999) {
			return huma.Error422UnprocessableEntity(name + ": must be in the years from 1970 to 9999")
		}
	case reflect.Pointer:
		return checkInput(v.Elem(), name)
	case reflect.Slice:
		for i := 0; i < v.Len() && err == nil; i++ {
			err = checkInput(v.Index(i), name)
		}
	case reflect.Struct:
		for i := 0; i < v.NumField() && err == nil; i++ {
			if field := v.Type().Field(i); field.IsExported() {
				name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
				err = checkInput(v.Field(i), cmp.Or(name, field.Tag.Get("query"), field.Tag.Get("path")))
			}
		}
	}
	return err
}
