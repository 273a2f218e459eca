package proto

import (
	"strings"
	"time"

	"sm-agent/internal/jsonx"
)

// MaxTTL bounds how long an operation may wait.
const MaxTTL = 3650 * day

// Schedule says when an update may be installed. The zero Schedule leaves that
// to the device's settings. Its JSON is that of AosEdge, with a zone added.
type Schedule struct {
	// Force ignores the device's timetable, and goes ahead of waiting updates.
	Force bool
	// Trigger waits for a release on the device.
	Trigger bool
	// Timetable replaces the device's timetable.
	Timetable Timetable
	// Zone is where Timetable is read: a name such as Europe/Berlin, or "local".
	// The default is UTC.
	Zone string
	// TTL is how long the operation may wait, or 0 for the device's limit.
	TTL time.Duration
}

func readSchedule(o jsonx.Object) Schedule {
	s := Schedule{Timetable: readTimetable(o), Zone: strings.TrimSpace(o.String("timezone"))}
	if ttl := o.Int("ttl"); ttl > int64(MaxTTL/time.Second) {
		o.Fail("ttl", "is more than the limit of 10 years")
	} else {
		s.TTL = time.Duration(ttl) * time.Second
	}
	switch strings.ToLower(strings.TrimSpace(o.String("type"))) {
	case "":
	case "force":
		s.Force, s.Timetable = true, nil
	case "trigger":
		s.Trigger = true
	case "timetable":
		if s.Timetable == nil {
			o.Fail("timetable", "is missing or empty")
		}
	default:
		o.Fail("type", "must be force, trigger or timetable")
	}
	return s
}

func readTimetable(o jsonx.Object) (t Timetable) {
	const key = "timetable"
	if v := o.Get(key); v.IsString() {
		t, err := ParseTimetable(v.Text())
		if err != nil {
			o.Fail(key, err.Error())
		}
		return t
	}
	for entry := range o.Objects(key) {
		number, before := entry.Int("dayOfWeek"), len(t)
		if number < 1 || number > 7 {
			entry.Fail("dayOfWeek", "must be from 1, which is Monday, to 7")
		}
		for slot := range entry.Objects("timeSlots") {
			w, err := newWindow(time.Weekday(number%7), strings.TrimSpace(slot.String("start")), strings.TrimSpace(slot.String("end")))
			if t = append(t, w); err != nil {
				entry.Fail("timeSlots", err.Error())
			} else if len(t) > MaxWindows {
				o.Fail(key, tooManyWindows())
			}
		}
		if len(t) == before {
			entry.Fail("timeSlots", "is missing or empty")
		}
	}
	return t
}

func writeSchedule(w *jsonx.Writer, s *Schedule) {
	if !s.Force && !s.Trigger && s.Timetable == nil && s.Zone == "" && s.TTL == 0 {
		return
	}
	w.BeginObject("schedule")
	if s.Force {
		w.String("type", "force")
	} else if s.Trigger {
		w.String("type", "trigger")
	}
	w.OptString("timetable", s.Timetable.String())
	w.OptString("timezone", s.Zone)
	w.OptInt("ttl", int64((s.TTL+time.Second-1)/time.Second))
	w.EndObject()
}
