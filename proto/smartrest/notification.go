package smartrest

import (
	"bytes"
	"fmt"
	"iter"
	"strings"

	"sm-agent/internal/jsonx"
	"sm-agent/proto"
)

// maxID bounds an operation's id. Cumulocity's are numbers of about ten digits.
const maxID = 64

// Notifications yields the pending software updates and restarts in a message from devicecontrol/notifications.
// That is Cumulocity's JSON form of operations, and the only one with their ids. A message has one object, or one on each line.
// What is not JSON, or has no usable id, yields an error.
func Notifications(message []byte) iter.Seq2[*Request, error] {
	return func(yield func(*Request, error) bool) {
		objects := [][]byte{message}
		if jsonx.CheckObject(message) != nil {
			objects = bytes.Split(message, []byte("\n"))
		}
		for _, object := range objects {
			if len(bytes.TrimSpace(object)) == 0 {
				continue
			}
			if r, err := parseNotification(object); (r != nil || err != nil) && !yield(r, err) {
				return
			}
		}
	}
}

func parseNotification(object []byte) (*Request, error) {
	doc, err := jsonx.Parse(object)
	if err != nil {
		return nil, err
	}
	root := jsonx.Root(doc)
	r := &Request{
		ID: doc.Get("id").Text(), Created: doc.Get("creationTime").Text(), Device: doc.Get("externalSource").Get("externalId").Text(), Typed: true,
	}
	if id := doc.Get("id"); id.IsNumber() {
		r.ID = string(id)
	}
	switch status := doc.Get("status").Text(); {
	case status != "" && status != "PENDING":
		return nil, nil
	case root.Has(SoftwareUpdate):
		r.Operation.Kind = proto.KindUpdate
		var fields []string // as in 529
		for m := range root.Objects(SoftwareUpdate) {
			fields = append(fields, m.String("name"), m.String("version"), m.String("softwareType"), m.String("url"), m.String("action"))
		}
		if r.readModules(fields, 5); root.Err() != nil {
			r.Invalid = root.Err()
		}
	case root.Has(Restart):
		r.Operation.Kind = proto.KindRestart
	default:
		return nil, nil
	}
	if r.ID == "" || len(r.ID) > maxID || strings.ContainsFunc(r.ID, func(c rune) bool { return c <= ' ' || c > '~' || c == '"' || c == '\\' }) {
		return nil, fmt.Errorf("its id is missing, or is not a word of at most %d bytes", maxID)
	}
	return r, nil
}

// StatusByID returns the 504, 505 or 506 for a result.
func StatusByID(id string, r *proto.Result) string {
	switch r.Status {
	case proto.Executing:
		return Line("504", id)
	case proto.Successful:
		return Line("506", id)
	}
	return Line("505", id, clean(r.Reason, maxReason))
}
