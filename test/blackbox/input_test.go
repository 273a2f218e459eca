package blackbox

import (
	"fmt"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

func TestLenientInput(t *testing.T) {
	d, _ := started(t)
	for id, request := range []string{
		`{"id":0,"extra":{"a":[1]},"updateList":[{"type":"pkg","x":1,"modules":[{"name":"a","version":"0","action":"install","colour":"red"}]}]}`,
		`{"id":1,"updateList":[{"type":"pkg","modules":[{"name":"a","version":"1","action":"install",},],},],}`,
		"\ufeff" + install(2, "a=2"),
		`{"updateList":[{"modules":[{"action":"install","version":"3","name":"\u0061"}],"type":"pkg"}],"id":3}`,
	} {
		wantSuccess(t, d.Ask(rig.Update, id, request), fmt.Sprint("pkg: base=1, a=", id))
	}
}

func TestInvalidRequestNamesTheField(t *testing.T) {
	d, _ := started(t)
	module := func(fields string) string { return `"updateList":[{"type":"pkg","modules":[{` + fields + `}]}]` }
	typed := func(typ string) string {
		return `"updateList":[{"type":` + typ + `,"modules":[{"name":"a","action":"install"}]}]`
	}
	for id, c := range []struct{ command, members, field string }{
		{rig.Update, `"updateList":5`, "updateList"},
		{rig.Update, `"other":[]`, "updateList"},
		{rig.Update, `"updateList":[5]`, "updateList"},
		{rig.Update, `"updateList":[{"type":"pkg","modules":{}}]`, "modules"},
		{rig.Update, typed(`5`), "type"},
		{rig.Update, typed(`"../reboot"`), "type"},
		{rig.Update, typed(`"pkg\nx"`), "type"},
		{rig.Update, module(`"action":"install"`), "name"},
		{rig.Update, module(`"name":"","action":"install"`), "name"},
		{rig.Update, module(`"name":5,"action":"install"`), "name"},
		{rig.Update, module(`"name":"--force","action":"install"`), "name"},
		{rig.Update, module(`"name":"../../a","action":"install"`), "name"},
		{rig.Update, module(`"name":"/tmp/a.deb","action":"install"`), "name"},
		{rig.Update, module(`"name":"a\nremove\tbase","action":"install"`), "name"},
		{rig.Update, module(`"name":"a\u0000b","action":"install"`), "name"},
		{rig.Update, module(`"name":"a","version":"-y","action":"install"`), "version"},
		{rig.Update, module(`"name":"a","version":"1\t/file","action":"install"`), "version"},
		{rig.Update, module(`"name":"a","version":[],"action":"install"`), "version"},
		{rig.Update, module(`"name":"a"`), "action"},
		{rig.Update, module(`"name":"a","action":"upgrade"`), "action"},
		{rig.Update, module(`"name":"a","action":"install","url":5`), "url"},
		{rig.Update, module(`"name":"a","action":"install","url":"file://` + d.Agent.Config + `"`), "url"},
		{rig.Sync, `"prune":true`, "softwareList"},
		{rig.Sync, `"softwareList":[],"prune":"yes"`, "prune"},
		{rig.Sync, `"softwareList":[],"dryRun":1`, "dryRun"},
	} {
		r := d.Ask(c.command, id, fmt.Sprintf(`{"id":%d,%s}`, id, c.members))
		wantFailure(t, r, c.field)
		want(t, "statuses for "+c.members, d.Statuses(c.command, id), "failed")
		want(t, "list for "+c.members, r.List, nil)
	}
	wantCalls(t, d.Agent)
	wantWorking(t, d)
}

func TestBrokenJSONWithAnIDIsAnswered(t *testing.T) {
	d, _ := started(t)
	for id, rest := range []string{`"updateList":[{"type":`, `"updateList":[],"x":NaN}`, `"updateList":[]} junk`, "\"updateList\":[],\"x\":\"\xff\"}"} {
		wantFailure(t, d.Ask(rig.Update, id, fmt.Sprintf(`{"id":%d,%s`, id, rest)))
	}
	wantWorking(t, d)
}

func TestRequestWithoutAnIDIsLogged(t *testing.T) {
	d, _ := started(t)
	d.List()
	for _, payload := range []string{`{`, `[]`, `{"updateList":[]}`, `{"id":null}`, "\x00\xff", strings.Repeat("[", 500_000)} {
		before := len(d.Agent.Log())
		d.Send(rig.Update, payload)
		rig.Until(t, fmt.Sprintf("a warning about %.20q", payload), func() bool {
			return strings.Contains(d.Agent.Log()[before:], "warning")
		})
	}
	d.List()
	want(t, "responses", len(d.Messages(rig.Responses+rig.Update)), 0)
	wantFailure(t, d.Ask(rig.Update, "{}", `{"id":{}}`), "id: must be a number or a string")
	wantWorking(t, d)
}
