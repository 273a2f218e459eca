package core

import (
	"encoding/json"
	"time"

	"github.com/danielgtaylor/huma/v2"
)

// Time is Unix seconds in the database, and RFC 3339 in JSON. Zero is never.
type Time int64

// Time returns the time in UTC.
func (t Time) Time() time.Time { return time.Unix(int64(t), 0).UTC() }

func (t Time) String() string { return t.Time().Format("2006-01-02 15:04 UTC") }

// MarshalJSON implements json.Marshaler.
func (t Time) MarshalJSON() ([]byte, error) { return json.Marshal(t.Time()) }

// UnmarshalJSON implements json.Unmarshaler.
func (t *Time) UnmarshalJSON(text []byte) error {
	var parsed *time.Time
	err := json.Unmarshal(text, &parsed)
	if *t = 0; parsed != nil {
		*t = Time(parsed.Unix())
	}
	return err
}

// Schema implements huma.SchemaProvider.
func (Time) Schema(huma.Registry) *huma.Schema {
	return &huma.Schema{Type: huma.TypeString, Format: "date-time"}
}
