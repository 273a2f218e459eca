package smartrest

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"sm-agent/proto"
)

// The names of the operations.
const (
	SoftwareUpdate = "c8y_SoftwareUpdate"
	Restart        = "c8y_Restart"
)

// GetPending asks for every pending operation. Nothing marks the end of the answer.
const GetPending = "500"

// maxReason bounds the reason of a failure.
const maxReason = 500

// Request is an operation from the cloud.
type Request struct {
	// Device is the external id of the device that it is for.
	Device string
	// ID and Created, a time that sorts as text, are only in a notification.
	ID, Created string
	Operation   proto.Operation
	// Typed is template 529 or a notification, which have a field for the software type.
	Typed bool
	// Invalid says why it cannot be run.
	Invalid error
}

// ParseRequest reads a record of template 510, 528 or 529, and returns nil for any other.
func ParseRequest(fields []string) *Request {
	if len(fields) < 2 {
		return nil
	}
	r := &Request{Device: fields[1], Operation: proto.Operation{Kind: proto.KindUpdate}}
	switch fields[0] {
	case "510":
		r.Operation.Kind = proto.KindRestart
	case "528":
		r.readModules(fields[2:], 4)
	case "529":
		r.Typed = true
		r.readModules(fields[2:], 5)
	default:
		return nil
	}
	return r
}

// readModules groups by type, in the order of first appearance, so that each
// package manager gets one batch.
func (r *Request) readModules(fields []string, width int) {
	if len(fields)%width != 0 {
		r.Invalid = fmt.Errorf("it has %d fields after the device, where each module takes %d", len(fields), width)
	} else if len(fields)/width > proto.MaxModules {
		r.Invalid = fmt.Errorf("it has more than the limit of %d modules", proto.MaxModules)
		return
	}
	groups := &r.Operation.Groups
	for ; len(fields) >= width; fields = fields[width:] {
		m := proto.Module{Name: strings.TrimSpace(fields[0]), Version: strings.TrimSpace(fields[1]), Action: proto.ParseAction(fields[width-1])}
		typ := ""
		if r.Typed {
			typ = strings.TrimSpace(fields[2])
		}
		if cut := strings.LastIndex(m.Version, "::"); typ == "" && cut >= 0 {
			m.Version, typ = m.Version[:cut], m.Version[cut+2:]
		}
		if url := strings.TrimSpace(fields[width-2]); url != "" && m.Action != proto.Remove {
			m.File = &proto.File{URL: url, Signature: proto.SignatureInURL(url)}
		}
		typ = cmp.Or(typ, proto.DefaultType)
		i := slices.IndexFunc(*groups, func(g proto.Group) bool { return g.Type == typ })
		if i < 0 {
			i, *groups = len(*groups), append(*groups, proto.Group{Type: typ})
		}
		(*groups)[i].Modules = append((*groups)[i].Modules, m)
	}
}

// Status returns the 501, 502 or 503 for a result. The cloud applies it to its
// oldest operation of that kind that is pending or, for the last two, executing.
func Status(kind proto.Kind, r *proto.Result) string {
	name := SoftwareUpdate
	if kind == proto.KindRestart {
		name = Restart
	}
	switch r.Status {
	case proto.Executing:
		return Line("501", name)
	case proto.Successful:
		return Line("503", name)
	}
	return Line("502", name, clean(r.Reason, maxReason))
}
