package proto

import (
	"bytes"
	"time"

	"sm-agent/internal/jsonx"
)

// MarshalEvent returns the JSON of an event. It is one line, and starts with "seq".
func MarshalEvent(e *Event) []byte {
	line := jsonx.Marshal(func(w *jsonx.Writer) {
		w.OptInt("seq", e.Seq)
		if !e.Time.IsZero() {
			w.String("time", e.Time.UTC().Format("2006-01-02T15:04:05.000Z"))
		}
		w.String("type", string(e.Type))
		w.OptInt("skipped", e.Skipped)
		w.OptInt("count", e.Count)
		w.OptInt("operation", e.Operation)
		w.OptString("kind", string(e.Kind))
		writeID(w, e.ID)
		w.OptString("front", e.Front)
		w.OptString("softwareType", e.SoftwareType)
		w.OptString("name", e.Name)
		w.OptString("version", e.Version)
		w.OptString("action", string(e.Action))
		w.OptInt("bytes", max(e.Bytes, 0))
		w.OptInt("total", max(e.Total, 0))
		w.OptString("message", e.Message)
	})
	// The id of a refused request may be any JSON, laid out in any way.
	return bytes.ReplaceAll(line, []byte("\n"), []byte(" "))
}

// ParseEvent reads the JSON of an event, and may change data.
func ParseEvent(data []byte) (Event, error) {
	doc, err := jsonx.Parse(data)
	if err != nil {
		return Event{}, err
	}
	o := jsonx.Root(doc)
	o.Require("type")
	e := Event{
		Seq: o.Int("seq"), Type: EventType(o.String("type")), Skipped: o.Int("skipped"), Count: o.Int("count"),
		Operation: o.Int("operation"), Kind: Kind(o.String("kind")), ID: idOf(doc), Front: o.String("front"),
		SoftwareType: o.String("softwareType"), Name: o.String("name"), Version: o.String("version"), Action: Action(o.String("action")),
		Bytes: o.Int("bytes"), Total: o.Int("total"), Message: o.String("message"),
	}
	e.Time, _ = time.Parse(time.RFC3339, o.String("time")) // the time is optional
	return e, o.Err()
}
