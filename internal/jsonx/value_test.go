package jsonx

import (
	"fmt"
	"math"
	"reflect"
	"testing"
)

func TestText(t *testing.T) {
	for in, want := range map[string]string{
		`7`:                    "",
		`"\ud83d\uDE00"`:       "😀",
		`"\ud83d"`:             "\ufffd",
		`"\ude00x"`:            "\ufffdx",
		`"\ud83d\u0041"`:       "\ufffdA",
		`"\ud83d\ud83d\ude00"`: "\ufffd😀",
		`"\\ud83d"`:            `\ud83d`,
	} {
		v := Value(in)
		if got := v.Text(); got != want || string(v) != in {
			t.Errorf("Text(%s) = %q, leaving %s; want %q", in, got, v, want)
		}
	}
}

func TestGet(t *testing.T) {
	for doc, want := range map[string]string{
		`{"id":1,"id":2}`:            "2",
		`{" ID ":1}`:                 "1",
		`{"\u0049d":[{}]}`:           "[{}]",
		`{"ids":1,"a":{"id":2}}`:     "",
		`{"a":"\",\"id\":1","":"x"}`: "",
		`["id",1]`:                   "",
	} {
		if got := Value(doc).Get("id"); string(got) != want {
			t.Errorf("id of %s = %q, want %q", doc, got, want)
		}
	}
}

func TestObjectFields(t *testing.T) {
	str := func(o Object) any { return o.String("k") }
	integer := func(o Object) any { return o.Int("k") }
	boolean := func(o Object) any { return o.Bool("k") }
	strs := func(o Object) any { return o.Strings("k") }
	inner := func(o Object) any {
		count := 0
		for element := range o.Objects("k") {
			element.Object("a").Require("b")
			count++
		}
		return count
	}
	const notWhole = "k: must be a whole number, 0 or more"
	for _, c := range []struct {
		value   string
		read    func(Object) any
		want    any
		errText string
	}{
		{value: `null`, read: str, want: ""},
		{value: `1`, read: str, want: "", errText: "k: must be a string"},
		{value: `9223372036854775807`, read: integer, want: int64(math.MaxInt64)},
		{value: `9223372036854775808`, read: integer, want: int64(0), errText: notWhole},
		{value: `-1`, read: integer, want: int64(0), errText: notWhole},
		{value: `1.5`, read: integer, want: int64(0), errText: notWhole},
		{value: `"1"`, read: integer, want: int64(0), errText: notWhole},
		{value: `true`, read: boolean, want: true},
		{value: `false`, read: boolean, want: false},
		{value: `"true"`, read: boolean, want: false, errText: "k: must be true or false"},
		{value: `["a",""]`, read: strs, want: []string{"a", ""}},
		{value: `["a",null]`, read: strs, want: []string(nil), errText: "k: must hold only strings"},
		{value: `{}`, read: inner, want: 0, errText: "k: must be an array"},
		{value: `[{"a":{"b":0}},1]`, read: inner, want: 1, errText: "k[1]: must be an object"},
		{value: `[{"a":{"b":0}},{},{}]`, read: inner, want: 2, errText: "k[1].a.b: is missing"},
		{value: `[{"a":1}]`, read: inner, want: 1, errText: "k[0].a: must be an object"},
	} {
		o := Root(Value(`{"k":` + c.value + `}`))
		got, errText := c.read(o), ""
		if o.Err() != nil {
			errText = o.Err().Error()
		}
		if !reflect.DeepEqual(got, c.want) || errText != c.errText {
			t.Errorf("%s: got %#v, %q; want %#v, %q", c.value, got, errText, c.want, c.errText)
		}
	}
	if got := fmt.Sprint(Root(Value(`[]`)).Err()); got != "the document must be a JSON object" {
		t.Errorf("an array as the root: %s", got)
	}
}
