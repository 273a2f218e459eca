package ddi

import (
	"errors"
	"fmt"

	"sm-agent/internal/jsonx"
	"sm-agent/internal/text"
	"sm-agent/proto"
)

// maxInventoryBytes is the largest inventory that a server takes.
const maxInventoryBytes = 4 << 20

// hawkBit refuses feedback of more than 50 messages.
const maxDetails, maxDetailBytes = 10, 1024

// Execution says how far an action has come.
type Execution string

// The executions that the agent reports. Rejected is for a cancellation.
const (
	Scheduled  Execution = "scheduled"
	Download   Execution = "download"
	Downloaded Execution = "downloaded"
	Proceeding Execution = "proceeding"
	Rejected   Execution = "rejected"
	Closed     Execution = "closed"
)

// The answers to a request for confirmation.
const (
	Confirmed Execution = "confirmed"
	Denied    Execution = "denied"
)

// Feedback is a report on an action, on its cancellation, or on its confirmation.
type Feedback struct {
	Execution Execution
	// Failed goes with Closed.
	Failed  bool
	Details []string
}

// Closing returns the feedback that ends an action.
func Closing(r *proto.Result) Feedback {
	f := Feedback{Execution: Closed, Failed: r.Status != proto.Successful}
	if r.Reason != "" {
		f.Details = []string{r.Reason}
	}
	f.Details = append(f.Details, r.Lines()...)
	for _, g := range r.Failures {
		for _, m := range g.Modules {
			f.Details = append(f.Details, fmt.Sprintf("%s (%s): %s", m.Name, g.Type, m.Reason))
		}
	}
	return f
}

// details returns as much of the details as a server takes.
func (f Feedback) details() (details []string) {
	for _, detail := range f.Details[:min(len(f.Details), maxDetails)] {
		details = append(details, cutMiddle(text.OneLine(detail), maxDetailBytes))
	}
	return details
}

// Marshal returns the feedback's JSON.
func (f Feedback) Marshal() []byte {
	finished := "none"
	if f.Failed {
		finished = "failure"
	} else if f.Execution == Closed {
		finished = "success"
	}
	return jsonx.Marshal(func(w *jsonx.Writer) {
		if f.Execution == Confirmed || f.Execution == Denied {
			w.String("confirmation", string(f.Execution))
			w.Strings("details", f.details())
			return
		}
		w.BeginObject("status")
		w.String("execution", string(f.Execution))
		w.BeginObject("result")
		w.String("finished", finished)
		w.EndObject()
		w.Strings("details", f.details())
		w.EndObject()
	})
}

// Attribute is a further fact about a device. One with no value is left out.
type Attribute struct{ Key, Value string }

// MarshalAttributes returns the body of configData.
func MarshalAttributes(version, arch string) []byte { return MarshalMoreAttributes(version, arch) }

// MarshalMoreAttributes is MarshalAttributes with further facts.
func MarshalMoreAttributes(version, arch string, more ...Attribute) []byte {
	return jsonx.Marshal(func(w *jsonx.Writer) {
		w.String("mode", "replace")
		w.BeginObject("data")
		w.String("sm-agent", attributeText(version))
		w.String("arch", arch)
		for _, a := range more {
			w.OptString(a.Key, attributeText(a.Value))
		}
		w.EndObject()
	})
}

// MarshalInventory returns the body of inventory, unless it is too large.
func MarshalInventory(list *proto.List) ([]byte, error) {
	var body inventory
	if err := proto.WriteSoftwareList(&body, list); err != nil {
		return nil, err
	}
	return body, nil
}

type inventory []byte

func (b *inventory) Write(p []byte) (int, error) {
	if len(*b)+len(p) > maxInventoryBytes {
		return 0, errors.New("the inventory is larger than the limit of 4 MiB")
	}
	*b = append(*b, p...)
	return len(p), nil
}
