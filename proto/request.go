package proto

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"sm-agent/internal/jsonx"
	"sm-agent/internal/text"
)

// ErrTooLarge is the refusal of a request of more than MaxRequestBytes.
var ErrTooLarge = errors.New("the request is larger than the limit of 1 MiB")

// ParseRequest reads and validates the JSON of a request, and may change data.
// An empty kind is taken from the fields: a sync has "softwareList". Even with
// an error, the operation has its Kind and whatever ID could be found, so that
// the requester can be told.
func ParseRequest(kind Kind, data []byte) (Operation, error) {
	if len(data) > MaxRequestBytes {
		return operationWithID(kind, data), ErrTooLarge
	}
	op, err := UnmarshalRequest(kind, data)
	if err == nil {
		err = op.Validate()
	}
	return op, err
}

// UnmarshalRequest is ParseRequest without the size limit and without Validate.
// It reads back what MarshalRequest wrote.
func UnmarshalRequest(kind Kind, data []byte) (Operation, error) {
	doc, err := jsonx.Parse(data)
	if err != nil {
		return operationWithID(kind, data), err
	}
	root := jsonx.Root(doc)
	if kind == "" {
		if kind = KindUpdate; root.Has(listKey(KindSync)) && !root.Has(listKey(KindUpdate)) {
			kind = KindSync
		}
	}
	if id := doc.Get("id"); !id.IsNull() && !id.IsString() && !id.IsNumber() {
		root.Fail("id", "must be a number or a string")
	}
	return readRequest(root, kind, idOf(doc))
}

func readRequest(root jsonx.Object, kind Kind, id ID) (Operation, error) {
	op := Operation{Kind: kind, ID: id}
	if kind == KindUpdate || kind == KindSync {
		root.Require(listKey(kind))
		op.Groups = readGroups(root, listKey(kind), "modules", MaxModules)
		op.Prune = root.Bool("prune") && kind == KindSync
		op.AllowRemovals = root.Bool("allowRemovals")
	} else if kind.hasParams() {
		op.Params = jsonx.Marshal(func(w *jsonx.Writer) { w.MembersExcept(root.Value, "id", "critical", "schedule", "dryRun") })
	}
	if kind != KindList {
		op.Critical, op.Schedule, op.DryRun = root.Bool("critical"), readSchedule(root.Object("schedule")), root.Bool("dryRun")
	}
	return op, root.Err()
}

// operationWithID returns an operation with only the kind and id of a request that cannot be parsed.
func operationWithID(kind Kind, data []byte) Operation {
	skimmer := jsonx.NewSkimmer("id")
	_, _ = skimmer.Write(data) // it never fails
	return Operation{Kind: cmp.Or(kind, KindUpdate), ID: idOf(skimmer.Object())}
}

func idOf(doc jsonx.Value) ID {
	if id := doc.Get("id"); !id.IsNull() {
		return ID(id)
	}
	return ""
}

func listKey(kind Kind) string {
	if kind == KindSync {
		return "softwareList"
	}
	return "updateList"
}

func readGroups(root jsonx.Object, key, modulesKey string, limit int) []Group {
	var groups []Group
	total := 0
	for g := range root.Objects(key) {
		g.Require(modulesKey)
		group := Group{Type: g.String("type")}
		for m := range g.Objects(modulesKey) {
			if total++; total > limit {
				root.Fail(key, tooMany(limit, "modules"))
			}
			group.Modules = append(group.Modules, readModule(m))
		}
		if groups = append(groups, group); len(groups) > limit {
			root.Fail(key, tooMany(limit, "groups"))
		}
	}
	return groups
}

func tooMany(limit int, what string) string {
	return fmt.Sprintf("has more than the limit of %d %s", limit, what)
}

func readModule(m jsonx.Object) Module {
	module := Module{
		Name:    strings.TrimSpace(m.String("name")),
		Version: strings.TrimSpace(m.String("version")),
		Action:  ParseAction(m.String("action")),
		Reason:  m.String("reason"),
	}
	if file := readFile(m); file != (File{}) && module.Action != Remove {
		module.File = &file
	}
	return module
}

// readFile keeps a checksum or signature that has no URL, so that Validate refuses it. Ignoring it would install something unchecked.
func readFile(m jsonx.Object) File {
	file := File{
		URL:       strings.TrimSpace(m.String("url")),
		SHA256:    strings.ToLower(strings.TrimSpace(m.String("sha256"))),
		Signature: strings.TrimSpace(m.String("signature")),
	}
	if file.URL != "" {
		if file.Signature == "" {
			file.Signature = SignatureInURL(file.URL)
		}
		auth := m.Object("auth")
		file.Bearer, file.Username, file.Password = auth.String("bearer"), auth.String("username"), auth.String("password")
		file.Size = m.Int("size")
	}
	return file
}

// ParseAction reads an action in any of its spellings. A word that it does not
// know is kept, for Validate to refuse.
func ParseAction(word string) Action {
	switch strings.ToLower(strings.TrimSpace(word)) {
	case "install":
		return Install
	case "remove", "uninstall", "delete":
		return Remove
	}
	return Action(text.Cut(word, 64))
}

// MarshalRequest returns the JSON of a request.
func MarshalRequest(op *Operation) []byte { return jsonx.Marshal(op.write) }

// WriteRequest streams the JSON of a request to out.
func WriteRequest(out io.Writer, op *Operation) error { return jsonx.Encode(out, op.write) }

func (op *Operation) write(w *jsonx.Writer) {
	writeID(w, op.ID)
	if op.Kind == KindUpdate || op.Kind == KindSync {
		writeGroups(w, listKey(op.Kind), op.Groups)
	}
	w.MembersExcept(op.Params)
	w.OptBool("prune", op.Prune)
	w.OptBool("allowRemovals", op.AllowRemovals)
	w.OptBool("dryRun", op.DryRun)
	w.OptBool("critical", op.Critical)
	writeSchedule(w, &op.Schedule)
}

func writeID(w *jsonx.Writer, id ID) {
	if id != "" {
		w.Raw("id", jsonx.Value(id))
	}
}

func writeGroups(w *jsonx.Writer, key string, groups []Group) {
	w.BeginArray(key)
	for _, g := range groups {
		w.BeginObject("")
		w.String("type", g.Type)
		w.BeginArray("modules")
		for i := range g.Modules {
			writeModule(w, &g.Modules[i])
		}
		w.EndArray()
		w.EndObject()
	}
	w.EndArray()
}

func writeModule(w *jsonx.Writer, m *Module) {
	w.BeginObject("")
	w.String("name", m.Name)
	w.OptString("version", m.Version)
	w.OptString("action", string(m.Action))
	if f := m.File; f != nil {
		w.String("url", f.URL)
		w.OptString("sha256", f.SHA256)
		w.OptInt("size", f.Size)
		w.OptString("signature", f.Signature)
		if f.Bearer+f.Username+f.Password != "" {
			w.BeginObject("auth")
			w.OptString("bearer", f.Bearer)
			w.OptString("username", f.Username)
			w.OptString("password", f.Password)
			w.EndObject()
		}
	}
	w.OptString("reason", m.Reason)
	w.EndObject()
}
