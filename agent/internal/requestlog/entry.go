package requestlog

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"sm-agent/proto"
)

// Entry is what was known of a request at one moment. A later entry for the same ID updates it.
type Entry struct {
	Front string
	// ID is empty in an entry that only begins a Session.
	ID proto.ID
	// Number is that of the operation, and Digest that of its content. A refused request has no digest.
	Number int64
	Digest string
	// Status is set once the result has been delivered.
	Status proto.Status
	// Packet is the one in which the request came. It means nothing in a later Session.
	Packet  uint16
	Session int64
	// Withdrawn says that the requester wants no more reports.
	Withdrawn bool
}

const reasonNotKept = "It failed when it was first run, and the reason is no longer kept"

// ResultOf returns the result of a request of which only the Status is left.
func ResultOf(status proto.Status) *proto.Result {
	if status == proto.Failed {
		return &proto.Result{Status: status, Reason: reasonNotKept}
	}
	return &proto.Result{Status: status}
}

const withdrawn = "withdrawn"

// appendLine writes the fields with tabs between them. Every line starts with its
// line break, so that it is whole even after one that a power cut has torn. The last
// field is a full stop, by which a torn line is known. A later release may add fields before it.
func (e *Entry) appendLine(line []byte) []byte {
	flags := ""
	if e.Withdrawn {
		flags = withdrawn
	}
	id := strings.Map(func(r rune) rune { return max(r, ' ') }, string(e.ID)) // a refused id may be any JSON
	return fmt.Appendf(line, "\n%s%s\t%d\t%s\t%s\t%d\t%d\t%s\t.", linePrefix(e.Front), id, e.Number, e.Digest, e.Status, e.Packet, e.Session, flags)
}

func linePrefix(front string) string { return url.PathEscape(front) + "\t" }

// parseLine reads a line without its line break, and reports whether it is whole.
func parseLine(line string) (e Entry, ok bool) {
	rest, whole := strings.CutSuffix(line, "\t.")
	ok = whole && strings.Count(rest, "\t") >= 7
	next := func() (field string) {
		field, rest, _ = strings.Cut(rest, "\t")
		return field
	}
	number := func(bits int) int64 {
		n, err := strconv.ParseUint(next(), 10, bits)
		ok = ok && err == nil
		return int64(n)
	}
	e.Front, _ = url.PathUnescape(next()) // a damaged name matches no front
	e.ID, e.Number, e.Digest, e.Status = proto.ID(next()), number(53), next(), proto.Status(next())
	e.Packet, e.Session, e.Withdrawn = uint16(number(16)), number(53), next() == withdrawn
	return e, ok && (e.Status == "" || e.Status == proto.Successful || e.Status == proto.Failed)
}
