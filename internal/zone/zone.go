// Package zone finds time zones, on images that have the zone database and on
// those that do not.
package zone

import (
	"fmt"
	"strings"
	"time"

	"sm-agent/internal/text"
)

// Load reads UTC, which is also the empty name; local; an offset such as
// +02:00; a name from the device's database; or a POSIX rule such as
// CET-1CEST,M3.5.0,M10.5.0/3.
func Load(name string) (*time.Location, error) {
	switch strings.ToLower(name) {
	case "", "utc":
		return time.UTC, nil
	case "local":
		return time.Local, nil
	}
	if t, err := time.Parse("-07:00", name); err == nil {
		_, offset := t.Zone()
		return time.FixedZone(name, offset), nil
	}
	// Without its dates a rule is refused: by POSIX, UTC+2 is two hours behind.
	if strings.Contains(name, ",") {
		if l := fromRule(name); l != nil {
			return l, nil
		}
	} else if l, err := time.LoadLocation(name); err == nil {
		return l, nil
	}
	return nil, fmt.Errorf("the time zone %s is not known on this device: check its spelling, install tzdata, "+
		"or give an offset such as +02:00 or a POSIX rule", text.Quote(name))
}

// fromRule wraps a rule as a zone file that has no transitions, and one zone,
// named "?", which is only in force if the rule cannot be read.
func fromRule(rule string) *time.Location {
	block := "TZif2" + strings.Repeat("\x00", 15+4*4) + "\x00\x00\x00\x01\x00\x00\x00\x02" + "\x00\x00\x00\x00\x00\x00?\x00"
	l, err := time.LoadLocationFromTZData(rule, []byte(block+block+"\n"+rule+"\n"))
	if err != nil {
		return nil
	}
	if abbreviation, _ := time.Unix(1<<30, 0).In(l).Zone(); abbreviation == "?" {
		return nil
	}
	return l
}
