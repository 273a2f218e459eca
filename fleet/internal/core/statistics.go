package core

import (
	"context"
	"fmt"
)

// Tally is how many of something have a value.
type Tally struct {
	Value string `json:"value"`
	Count int64  `json:"count"`
}

// Statistics is how a service stands in the fleet.
type Statistics struct {
	Count
	Online   int64   `json:"online" doc:"Units"`
	Versions []Tally `json:"versions" doc:"Units by installed version. The empty version is none"`
	Statuses []Tally `json:"statuses" doc:"Claims by status"`
}

// Statistics counts those claims of a service that the actor sees.
func (f *Fleet) Statistics(ctx context.Context, a Actor, service int64) (s Statistics, err error) {
	if _, err := f.Service(ctx, a, service); err != nil {
		return s, err
	}
	w := a.sees("u.oem_id").and("i.service_id = ?", service)
	var rows []struct {
		Version, Status       string
		Claims, Units, Online int64
	}
	err = f.DB.Select(ctx, &rows, fmt.Sprintf(`SELECT %s AS version, %s AS status,
			sum(i.claims) AS claims, count(*) AS units, sum(i.online) AS online
		FROM (SELECT i.unit_id, i.service_id, count(*) AS claims, max(CASE WHEN u.last_seen >= %d THEN 1 ELSE 0 END) AS online
			FROM instances i JOIN units u ON u.id = i.unit_id WHERE %s GROUP BY 1, 2) i
		GROUP BY 1, 2 ORDER BY 1, 2`, installedOf, statusOf, f.onlineSince(), w), w.args...)
	s.Versions, s.Statuses = []Tally{}, []Tally{}
	for _, row := range rows {
		s.Claims, s.Units, s.Online = s.Claims+row.Claims, s.Units+row.Units, s.Online+row.Online
		s.Versions, s.Statuses = tally(s.Versions, row.Version, row.Units), tally(s.Statuses, row.Status, row.Claims)
	}
	return s, err
}

func tally(all []Tally, value string, n int64) []Tally {
	for i := range all {
		if all[i].Value == value {
			all[i].Count += n
			return all
		}
	}
	return append(all, Tally{value, n})
}
