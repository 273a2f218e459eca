package proto

import (
	"io"
	"strings"

	"sm-agent/internal/jsonx"
)

// Init is the status in which a requester publishes a command of the te/ dialect.
const Init Status = "init"

// CommandStatus returns the status in the state of a te/ command, or "". It is
// found even in a state that is otherwise broken, so that one can be failed.
func CommandStatus(state []byte) Status {
	doc, err := jsonx.Parse(state)
	if err != nil {
		skimmer := jsonx.NewSkimmer("status")
		_, _ = skimmer.Write(state) // it never fails
		doc = skimmer.Object()
	}
	return Status(strings.ToLower(strings.TrimSpace(doc.Get("status").Text())))
}

// ParseCommand reads the state of a te/ command, and may change it. The id is
// in the topic, so the operation has none. fields is for WriteCommand. Even with
// an error, the operation has its Kind.
func ParseCommand(kind Kind, state []byte) (op Operation, fields []byte, err error) {
	doc, err := jsonx.Parse(state)
	if err != nil {
		return Operation{Kind: kind}, nil, err
	}
	op, err = readRequest(jsonx.Root(doc), kind, "")
	return op, doc, err
}

// WriteCommand streams the next state of a te/ command to out: the result, and
// all of the requester's fields that it does not replace. logPath may be empty.
func WriteCommand(out io.Writer, kind Kind, fields []byte, r Result, logPath string) error {
	if kind != KindList {
		r.List = nil
	}
	doc, _ := jsonx.Parse(fields) // they have been on disk; if damaged, they are left out
	return jsonx.Encode(out, func(w *jsonx.Writer) {
		writeResult(w, &r)
		w.OptString("logPath", logPath)
		for key, value := range doc.Members() {
			switch {
			case key.IsKey("status"), key.IsKey("reason") && r.Reason != "", key.IsKey("failures") && len(r.Failures) > 0:
			case key.IsKey("currentSoftwareList") && r.List != nil, key.IsKey("logPath") && logPath != "":
			case key.IsKey("otherChanges") && len(r.OtherChanges) > 0, key.IsKey("notes") && len(r.Notes) > 0:
			default:
				w.Member(key, value)
			}
		}
	})
}
