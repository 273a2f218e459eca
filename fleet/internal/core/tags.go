package core

import (
	"context"
	"fmt"
	"strings"
)

// SetTag gives claims their one tag for a service. The empty tag is none.
func (f *Fleet) SetTag(ctx context.Context, a Actor, service int64, s Selection, tag string) (Count, error) {
	tag = strings.TrimSpace(tag)
	if err := checkText("tag", tag, maxName); err != nil {
		return Count{}, err
	}
	return f.changeInstances(ctx, a, service, s, fmt.Sprintf("tag %q", tag), func(c *change, w where) error {
		c.refill(service)
		return c.exec(fmt.Sprintf("UPDATE instances SET tag = ? WHERE service_id = %d AND claim_id IN (SELECT c.id FROM %s WHERE %s)",
			service, instanceTables, w), append([]any{tag}, w.args...)...)
	})
}

// Tag is a tagged group.
type Tag struct {
	ServiceID int64  `json:"serviceId"`
	Service   string `json:"service"`
	Tag       string `json:"tag"`
	Claims    int64  `json:"claims"`
}

// TagQuery asks for a page of tags.
type TagQuery struct {
	Search
	ServiceID int64 `query:"serviceId"`
}

// Tags lists the tags that are in use.
func (f *Fleet) Tags(ctx context.Context, a Actor, q TagQuery) (Page[Tag], error) {
	w := a.sees("u.oem_id").with(a.seesInstances()).and("i.tag <> ''").andIf(q.ServiceID != 0, "i.service_id = ?", q.ServiceID).
		searching(q.Search.Search, "i.tag")
	from := fmt.Sprintf(`(SELECT i.service_id, i.tag, count(*) AS claims
		FROM instances i JOIN units u ON u.id = i.unit_id WHERE %s GROUP BY 1, 2) t JOIN services s ON s.id = t.service_id`, w)
	l := listing{
		"tag", "t.*, s.name AS service", from, "t.service_id, t.tag",
		map[string]string{"tag": "t.tag", "service": "s.name", "claims": "t.claims"},
	}
	return list[Tag](ctx, f.DB.Reader, &l, where{args: w.args}, q.Paging)
}
