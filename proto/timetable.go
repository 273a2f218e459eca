package proto

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"sm-agent/internal/text"
)

const (
	day  = 24 * time.Hour
	week = 7 * day
	// MaxWindows bounds a timetable.
	MaxWindows = 256
)

// Timetable is the times of the week at which installs may begin. It is read
// off a wall clock: a time that daylight saving skips does not come that week,
// and one that it repeats comes twice.
type Timetable []Window

// Window is one span of a week. It may run past midnight, and past Sunday.
type Window struct {
	Day time.Weekday
	// Start is included, and End is not. Both count from 00:00. An End before
	// Start is on the next day.
	Start, End time.Duration
}

// untilOpen returns how far a wall clock that shows at must go on to be inside w.
func (w Window) untilOpen(at time.Time) time.Duration {
	hour, minute, second := at.Clock()
	clock := time.Duration(hour*3600+minute*60+second)*time.Second + time.Duration(at.Nanosecond())
	sinceStart := (time.Duration(at.Weekday()-w.Day)*day + clock - w.Start + 2*week) % week
	length := w.End - w.Start
	if length < 0 {
		length += day
	}
	if sinceStart < length {
		return 0
	}
	return week - sinceStart
}

func (t Timetable) untilOpen(at time.Time) time.Duration {
	least := week
	for _, w := range t {
		least = min(least, w.untilOpen(at))
	}
	return least
}

// Open reports whether at, in its own location, is inside a window.
func (t Timetable) Open(at time.Time) bool { return t.untilOpen(at) == 0 }

// Next returns the first time from at on that is inside a window, or the zero
// time if the next three weeks hold none.
func (t Timetable) Next(at time.Time) time.Time {
	const step = 15 * time.Minute // a zone's offset only changes at such a time
	for end := at.Add(3 * week); at.Before(end); {
		wait := t.untilOpen(at)
		if wait == 0 {
			return at
		}
		at = at.Add(min(wait, at.Truncate(step).Add(step).Sub(at)))
	}
	return time.Time{}
}

// String writes the timetable as ParseTimetable reads it.
func (t Timetable) String() string {
	parts := make([]string, len(t))
	for i, w := range t {
		parts[i] = w.Day.String()[:3] + " " + formatClock(w.Start) + "-" + formatClock(w.End)
	}
	return strings.Join(parts, "; ")
}

func formatClock(d time.Duration) string {
	s := int(d / time.Second)
	return strings.TrimSuffix(fmt.Sprintf("%02d:%02d:%02d", s/3600, s/60%60, s%60), ":00")
}

// ParseTimetable reads text such as "Mon-Fri 22:00-06:00; Sat,Sun 00:00-24:00".
// Times without days are for every day.
func ParseTimetable(s string) (Timetable, error) {
	s = strings.ReplaceAll(strings.ReplaceAll(strings.ToLower(s), "\u2013", "-"), ",", " ")
	s = strings.Join(strings.Fields(s), " ")
	s = strings.ReplaceAll(strings.ReplaceAll(s, " -", "-"), "- ", "-")
	var t Timetable
	for entry := range strings.SplitSeq(s, ";") {
		var days []time.Weekday
		timed := false // whether days have had their times
		for word := range strings.FieldsSeq(entry) {
			var err error
			if word[0] >= '0' && word[0] <= '9' {
				t, err = t.add(days, word)
				timed = true
			} else {
				if timed {
					days, timed = nil, false
				}
				days, err = appendDays(days, word)
			}
			if err != nil {
				return nil, err
			}
		}
		if days != nil && !timed {
			return nil, errors.New("days need a time, as in Sat 00:00-24:00")
		}
	}
	if len(t) == 0 {
		return nil, errors.New("it has no window")
	}
	return t, nil
}

func (t Timetable) add(days []time.Weekday, span string) (Timetable, error) {
	if days == nil {
		days, _ = appendDays(nil, "daily")
	}
	start, end, found := strings.Cut(span, "-")
	if !found {
		return nil, fmt.Errorf("%s is not a span such as 22:00-06:00", text.Quote(span))
	}
	for _, d := range days {
		w, err := newWindow(d, start, end)
		if t = append(t, w); err != nil {
			return nil, err
		} else if len(t) > MaxWindows {
			return nil, errors.New(tooManyWindows())
		}
	}
	return t, nil
}

func tooManyWindows() string { return fmt.Sprintf("has more than the limit of %d windows", MaxWindows) }

func newWindow(d time.Weekday, start, end string) (w Window, err error) {
	w.Day = d
	if w.Start, err = parseClock(start); err == nil {
		w.End, err = parseClock(end)
	}
	switch {
	case err != nil:
	case w.Start == day:
		err = errors.New("a window cannot start at 24:00")
	case w.Start == w.End:
		err = errors.New("a window must not end as it starts; a whole day is 00:00-24:00")
	}
	return w, err
}

// parseClock reads HH:MM, HH:MM:SS and THHMMSS.
func parseClock(s string) (time.Duration, error) {
	parts := strings.Split(s, ":")
	if len(s) == 7 && (s[0] == 'T' || s[0] == 't') {
		parts = []string{s[1:3], s[3:5], s[5:]}
	}
	var d time.Duration
	valid := len(parts) == 2 || len(parts) == 3
	for i, unit := 0, time.Hour; valid && i < len(parts); i, unit = i+1, unit/60 {
		n, err := strconv.ParseUint(parts[i], 10, 8)
		d += time.Duration(n) * unit
		valid = err == nil && n < 60 && (i == 0 || len(parts[i]) == 2)
	}
	if !valid || d > day {
		return 0, fmt.Errorf("%s is not a time from 00:00 to 24:00", text.Quote(s))
	}
	return d, nil
}

// appendDays reads a day, a range of them such as fri-mon, or "daily".
func appendDays(days []time.Weekday, word string) ([]time.Weekday, error) {
	if word == "daily" {
		word = "mon-sun"
	}
	from, to, isRange := strings.Cut(word, "-")
	if !isRange {
		to = from
	}
	first, last := weekday(from), weekday(to)
	if first < 0 || last < 0 || len(days) > MaxWindows {
		return nil, fmt.Errorf("%s is not a day such as Mon, or a range such as Mon-Fri", text.Quote(word))
	}
	for ; first != last; first = (first + 1) % 7 {
		days = append(days, first)
	}
	return append(days, last), nil
}

func weekday(name string) time.Weekday {
	for d := time.Sunday; d <= time.Saturday; d++ {
		if len(name) >= 3 && strings.HasPrefix(strings.ToLower(d.String()), name) {
			return d
		}
	}
	return -1
}
