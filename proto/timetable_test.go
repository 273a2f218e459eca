package proto

import (
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"
)

func TestParseTimetable(t *testing.T) {
	for text, want := range map[string]string{
		"Sat 22:00-06:00":                              "Sat 22:00-06:00",
		" SATURDAY , sun  1:00 \u2013 2:00:30 ;":       "Sat 01:00-02:00:30; Sun 01:00-02:00:30",
		"Sat-Mon 00:00-24:00":                          "Sat 00:00-24:00; Sun 00:00-24:00; Mon 00:00-24:00",
		"Mon 01:00-02:00,03:00-04:00, Tue 05:00-06:00": "Mon 01:00-02:00; Mon 03:00-04:00; Tue 05:00-06:00",
		"":                                 "no window",
		"Mon":                              "need a time",
		"Mo 01:00-02:00":                   `"mo" is not a day`,
		"Mon 01:00":                        "not a span",
		"Mon 1-2":                          "not a time",
		"Mon 1:5-2:00":                     "not a time",
		"Mon 01:00-24:01":                  "not a time",
		"Mon 24:00-01:00":                  "cannot start at 24:00",
		"Mon 01:00-01:00":                  "00:00-24:00",
		"Mon 10:00pm-6:00am":               "not a time",
		strings.Repeat("01:00-02:00 ", 37): "limit of 256",
	} {
		if got, err := ParseTimetable(text); err == nil && got.String() != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestNextAcrossDaylightSaving(t *testing.T) {
	berlin, _ := time.LoadLocation("Europe/Berlin")
	for _, c := range [][3]string{
		{"Sun 04:00-05:00", "2027-03-27T12:00:00Z", "2027-03-28T02:00:00Z"},
		{"Sun 02:00-03:00", "2027-03-27T12:00:00Z", "2027-04-04T00:00:00Z"}, // that hour is skipped
		{"Sun 02:30-03:30", "2027-03-27T12:00:00Z", "2027-03-28T01:00:00Z"},
		{"Sun 02:00-02:30", "2027-10-31T00:45:00Z", "2027-10-31T01:00:00Z"}, // that hour comes twice
		{"Sat 09:00-10:00; Tue 09:00-10:00", "2027-03-22T12:00:00Z", "2027-03-23T08:00:00Z"},
	} {
		table, _ := ParseTimetable(c[0])
		from, _ := time.Parse(time.RFC3339, c[1])
		if got := table.Next(from.In(berlin)).UTC().Format(time.RFC3339); got != c[2] {
			t.Errorf("%s from %s: got %s, want %s", c[0], c[1], got, c[2])
		}
	}
}

// The oracle looks at one minute after another, and at today's and yesterday's windows.
func TestTimetableAgainstAMinuteByMinuteSearch(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		zone, _ := time.LoadLocation([]string{"UTC", "Europe/Berlin", "Australia/Lord_Howe", "America/St_Johns"}[r.IntN(4)])
		var table Timetable
		for range 1 + r.IntN(3) {
			start := r.IntN(1440)
			table = append(table, Window{time.Weekday(r.IntN(7)), time.Duration(start) * time.Minute, time.Duration((start+1+r.IntN(600))%1440) * time.Minute})
		}
		open := func(at time.Time) (open bool) {
			clock := time.Duration(at.Hour()*60+at.Minute()) * time.Minute
			for _, w := range table {
				open = open || w.Day == at.Weekday() && clock >= w.Start && (clock < w.End || w.End < w.Start) ||
					(w.Day+1)%7 == at.Weekday() && w.End < w.Start && clock < w.End
			}
			return open
		}
		from := time.Date(2027, []time.Month{3, 10}[r.IntN(2)], 1, 0, r.IntN(35*1440), 0, 0, zone)
		want := from
		for !open(want) {
			want = want.Add(time.Minute)
		}
		if got := table.Next(from); !got.Equal(want) || table.Open(from) != open(from) {
			t.Fatalf("%v from %v: got %v, want %v", table, from, got, want)
		}
		op := Operation{Kind: KindUpdate, Critical: true, Schedule: Schedule{Trigger: true, Timetable: table, Zone: zone.String(), TTL: time.Hour}}
		if back, err := ParseRequest(KindUpdate, MarshalRequest(&op)); err != nil || !reflect.DeepEqual(back, op) {
			t.Fatalf("%+v came back as %+v, %v", op, back, err)
		}
	}
}

func FuzzTimetable(f *testing.F) {
	f.Add("Mon-Fri 22:00-06:00; Sat,Sun 00:00-24:00")
	f.Add("daily 1:00:01-T020000")
	f.Fuzz(func(t *testing.T, text string) {
		table, err := ParseTimetable(text)
		if err != nil {
			return
		}
		if again, err := ParseTimetable(table.String()); err != nil || !reflect.DeepEqual(again, table) || !table.Open(table.Next(time.Unix(0, 0).UTC())) {
			t.Fatalf("%q is %v, and then %v, %v", text, table, again, err)
		}
	})
}
