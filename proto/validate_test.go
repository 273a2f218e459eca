package proto

import (
	"strings"
	"testing"
)

func holding(kind Kind, typ string, m Module) *Operation {
	return &Operation{Kind: kind, Groups: []Group{{Type: typ, Modules: []Module{m}}}}
}

func TestValidateWords(t *testing.T) {
	longest := strings.Repeat("x", MaxNameBytes)
	for want, words := range map[string][]string{
		"":                        {longest, "1:2.0~rc1-3", "Viewer - Beta", "a ~ b", "...", "a..b", "é", "~1.2", "Line -1", "a .."},
		"the limit of 1024 bytes": {longest + "x"},
		"would read as an option": {"-", "-y", "--force a"},
		"would read as a path":    {".", ".."},
		"control character":       {"a\tb", "a\n", "a\x00", "a\u0085", "a\u2028"},
	} {
		for _, word := range words {
			for field, op := range map[string]*Operation{
				"type":               holding(KindSync, word, Module{Name: "a"}),
				"modules[0].name":    holding(KindSync, "", Module{Name: word}),
				"modules[0].version": holding(KindSync, "", Module{Name: "a", Version: word}),
			} {
				err := op.Validate()
				if wantError(t, word, err, want); want != "" {
					wantError(t, word, err, "softwareList[0]."+field+": ")
				}
			}
		}
	}
}

func TestValidate(t *testing.T) {
	named := func(name string) *Operation { return holding(KindSync, "", Module{Name: name}) }
	acting := func(kind Kind, a Action) *Operation { return holding(kind, "", Module{Name: "a", Action: a}) }
	fetching := func(url, bearer string) *Operation {
		return holding(KindSync, "", Module{Name: "a", File: &File{URL: url, Bearer: bearer}})
	}
	longest := ID(strings.Repeat("1", MaxNameBytes))
	for op, want := range map[*Operation]string{
		{Kind: "dance"}:                     `unknown kind of operation "dance"`,
		{Kind: KindList, ID: longest}:       "",
		{Kind: KindList, ID: longest + "1"}: "id: is longer than the limit",
		{Kind: KindSync, Groups: []Group{{Modules: make([]Module, MaxModules+1)}}}: "limit of 10000 modules",

		holding(KindSync, "a/b", Module{Name: "a"}): "must not hold a slash",
		named(""):                    "name: is missing",
		named("@scope/a"):            "",
		named("Plant A / Line 2"):    "",
		named("/a"):                  "would read as a path",
		named("a/../b"):              "would read as a path",
		acting(KindUpdate, ""):       "action: is missing",
		acting(KindUpdate, "purge"):  `must be install or remove, not "purge"`,
		acting(KindSync, Install):    "",
		acting(KindSync, Remove):     "takes no other action",
		fetching("file:///a", ""):    "",
		fetching("HTTP://[::1]", ""): "",
		fetching("file:a", ""):       "url: must start with",
		fetching("http://:80", ""):   "url: must start with",

		fetching("ftp://u:secret@localhost", ""):    "url: must start with",
		fetching("http://u:secret@localhost:x", ""): "url: is not a valid URL",
		fetching("http://localhost", "secret\r\n"):  "auth.bearer: must not hold a control character",
	} {
		err := op.Validate()
		if wantError(t, string(MarshalRequest(op)), err, want); err != nil && strings.Contains(err.Error(), "secret") {
			t.Errorf("a secret is shown: %v", err)
		}
	}
}
