package core

import (
	"context"
	"fmt"
)

// AuditEntry is one change that a person has made.
type AuditEntry struct {
	ID      int64  `json:"id"`
	At      Time   `json:"at"`
	OwnerID int64  `json:"ownerId,omitempty"`
	Actor   string `json:"actor"`
	Action  string `json:"action"`
	Detail  string `json:"detail"`
}

var auditEntries = listing{"entry", "*", "audit", "id DESC", map[string]string{"at": "id", "actor": "actor", "action": "action"}}

// audit is in the change's own transaction, so that neither is there without the other.
func (c *change) audit(owner int64, action, format string, args ...any) error {
	return c.exec("INSERT INTO audit (at, owner_id, actor, action, detail) VALUES (?, ?, ?, ?, ?)",
		c.now, owner, c.actor.Name, action, tidy(fmt.Sprintf(format, args...), 1024))
}

// Audit returns the log, newest first.
func (f *Fleet) Audit(ctx context.Context, a Actor, q Search) (Page[AuditEntry], error) {
	return list[AuditEntry](ctx, f.DB.Reader, &auditEntries, a.owns("owner_id").searching(q.Search, "actor", "action", "detail"), q.Paging)
}
