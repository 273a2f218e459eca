package proto

import (
	"cmp"
	"errors"
	"io"
	"strconv"
	"strings"

	"sm-agent/internal/jsonx"
	"sm-agent/internal/text"
)

// ParseDraftUpdate reads and validates an update of the draft dialect, and may
// change data. The operation has no ID, and has its groups in the order in which
// they are applied. requested is for WriteDraftStatus.
func ParseDraftUpdate(data []byte) (op Operation, requested []byte, err error) {
	const key = "software-update"
	op.Kind = KindUpdate
	doc, err := jsonx.Parse(data)
	if err != nil {
		return op, nil, err
	}
	root := jsonx.Root(doc)
	root.Require(key)
	// A dry run is read only to be refused.
	request := Operation{Kind: KindUpdate, Groups: readGroups(root, key, "list", MaxModules), DryRun: root.Bool("dryRun")}
	if err := cmp.Or(root.Err(), request.validate(key, "list")); err != nil {
		return op, nil, err
	}
	inDraftOrder(request.Groups, func(typ string, m *Module) {
		if len(op.Groups) == 0 || op.Groups[len(op.Groups)-1].Type != typ {
			op.Groups = append(op.Groups, Group{Type: typ})
		}
		last := &op.Groups[len(op.Groups)-1]
		last.Modules = append(last.Modules, *m)
		m.File, m.Reason = nil, "" // a status has no use for a URL or credentials
	})
	return op, MarshalRequest(&request), nil
}

// inDraftOrder visits the modules type by type, each type's removals before its installs.
func inDraftOrder(groups []Group, visit func(typ string, m *Module)) {
	// The groups of one type form a linked list, to avoid a quadratic search through 10,000 groups.
	next, first := make([]int, len(groups)), map[string]int{}
	for i := len(groups) - 1; i >= 0; i-- {
		typ := cmp.Or(groups[i].Type, DefaultType)
		next[i], first[typ] = first[typ], i+1
	}
	for i, g := range groups {
		if first[cmp.Or(g.Type, DefaultType)] != i+1 {
			continue
		}
		for _, action := range [...]Action{Remove, Install} {
			for k := i + 1; k > 0; k = next[k-1] {
				for j := range groups[k-1].Modules {
					if m := &groups[k-1].Modules[j]; m.Action == action {
						visit(g.Type, m)
					}
				}
			}
		}
	}
}

// WriteDraftStatus streams the status of an update to out. With requested, it has
// details, in which each module is successful unless it is among r.Failures.
func WriteDraftStatus(out io.Writer, r *Result, requested []byte) error {
	return jsonx.Encode(out, func(w *jsonx.Writer) {
		w.String("software-update-status", strings.ToUpper(string(r.Status)))
		w.OptString("reason", r.Reason)
		if request, err := UnmarshalRequest(KindUpdate, requested); err == nil {
			copyReasons(request.Groups, r.Failures)
			writeDetails(w, request.Groups)
		}
	})
}

// copyReasons copies the reasons of failures to the modules in groups. An update stops at its first
// failure, so the failures are its last modules, and need no matching by name.
func copyReasons(groups, failures []Group) {
	var applied []*Module
	inDraftOrder(groups, func(_ string, m *Module) { applied = append(applied, m) })
	for i := len(failures) - 1; i >= 0; i-- {
		for j := len(failures[i].Modules) - 1; j >= 0 && len(applied) > 0; j-- {
			applied[len(applied)-1].Reason, applied = failures[i].Modules[j].Reason, applied[:len(applied)-1]
		}
	}
}

func writeDetails(w *jsonx.Writer, groups []Group) {
	w.BeginArray("details")
	for _, g := range groups {
		w.BeginObject("")
		w.String("type", g.Type)
		w.BeginArray("list")
		for _, m := range g.Modules {
			action, status := "install", "SUCCESSFUL"
			if m.Action == Remove {
				action = "uninstall"
			}
			if m.Reason != "" {
				status = "FAILED"
			}
			w.BeginObject("")
			w.String("name", m.Name)
			w.OptString("version", m.Version)
			w.String("action", action)
			w.String("status", status)
			w.OptString("reason", m.Reason)
			w.EndObject()
		}
		w.EndArray()
		w.EndObject()
	}
	w.EndArray()
}

// WriteDraftList streams the software list to out.
func WriteDraftList(out io.Writer, id int64, list *List) error {
	return jsonx.Encode(out, func(w *jsonx.Writer) {
		w.Int("id", id)
		writeList(w, list, "software-list", "list")
	})
}

// ParseDraftListStatus reads a mapper's answer to a list, and may change data.
func ParseDraftListStatus(data []byte) (id int64, r Result, err error) {
	doc, err := jsonx.Parse(data)
	if err != nil {
		return 0, r, err
	}
	if id, err = strconv.ParseInt(idOf(doc).Text(), 10, 64); err != nil {
		return 0, r, errors.New("id: must be that of a list")
	}
	root := jsonx.Root(doc)
	r = Result{Status: Status(strings.ToLower(strings.TrimSpace(root.String("status")))), Reason: text.Cut(root.String("reason"), 1024)}
	if r.Status != Successful && r.Status != Failed {
		root.Fail("status", "must be SUCCESSFUL or FAILED")
	}
	return id, r, root.Err()
}
