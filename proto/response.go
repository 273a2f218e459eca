package proto

import (
	"cmp"
	"io"
	"strings"

	"sm-agent/internal/jsonx"
)

// WriteResponse streams the JSON of a response to out.
func WriteResponse(out io.Writer, id ID, r *Result) error {
	return jsonx.Encode(out, func(w *jsonx.Writer) {
		writeID(w, id)
		writeResult(w, r)
	})
}

func writeResult(w *jsonx.Writer, r *Result) {
	w.String("status", string(r.Status))
	w.OptString("reason", r.Reason)
	if r.List != nil {
		writeList(w, r.List, "currentSoftwareList", "modules")
	}
	if len(r.Failures) > 0 {
		writeGroups(w, "failures", r.Failures)
	}
	r.WriteEffects(w)
	if r.Plan != nil {
		writeGroups(w, "plan", r.Plan)
	}
	w.MembersExcept(r.Data, "id", "status", "reason")
}

func writeList(w *jsonx.Writer, list *List, key, modulesKey string) {
	open := ""
	closeType := func() {
		if open != "" {
			w.EndArray()
			w.EndObject()
		}
	}
	w.BeginArray(key)
	w.Fail(list.Each(func(typ string, name, version []byte) error {
		if typ != open {
			closeType()
			open = typ
			w.BeginObject("")
			w.String("type", typ)
			w.BeginArray(modulesKey)
		}
		w.BeginObject("")
		w.Bytes("name", name)
		if len(version) > 0 {
			w.Bytes("version", version)
		}
		w.EndObject()
		return nil
	}))
	closeType()
	w.EndArray()
}

// ParseResponse reads the JSON of a response, and may change data.
func ParseResponse(data []byte) (ID, Result, error) {
	doc, err := jsonx.Parse(data)
	if err != nil {
		return "", Result{}, err
	}
	root := jsonx.Root(doc)
	r := Result{Status: Status(strings.ToLower(root.String("status"))), Reason: root.String("reason")}
	if r.Status != Executing && r.Status != Successful && r.Status != Failed {
		root.Fail("status", "must be executing, successful or failed")
	}
	r.Failures = readGroups(root, "failures", "modules", maxResultModules)
	r.Effects = ReadEffects(root)
	if root.Has("plan") {
		r.Plan = append([]Group{}, readGroups(root, "plan", "modules", maxResultModules)...)
	}
	if root.Has("currentSoftwareList") {
		r.List = readList(root, "currentSoftwareList")
	}
	return idOf(doc), r, root.Err()
}

func readList(root jsonx.Object, key string) *List {
	var list ListBuilder
	for g := range root.Objects(key) {
		list.Begin(cmp.Or(g.String("type"), DefaultType))
		for m := range g.Objects("modules") {
			if err := list.Add([]byte(m.String("name")), []byte(m.String("version"))); err != nil {
				root.Fail(key, err.Error())
			}
		}
	}
	return list.List()
}
