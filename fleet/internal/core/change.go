package core

import (
	"context"

	"sm-agent/fleet/internal/db"
)

// change is a transaction, made for an actor or by the server itself.
type change struct {
	*db.Tx
	*Fleet
	ctx    context.Context
	actor  Actor
	now    Time
	nudges []Nudge
}

// system is the actor of jobs and devices.
var system = Actor{Name: "sm-fleet", Role: Admin}

func (f *Fleet) change(ctx context.Context, actor Actor, work func(*change) error) error {
	if actor.Role != Admin && actor.Role != Manager {
		return refuse(Forbidden, "a viewer cannot change anything")
	}
	var c *change
	err := f.DB.Transact(ctx, func(tx *db.Tx) error {
		c = &change{Tx: tx, Fleet: f, ctx: ctx, actor: actor, now: f.now()}
		return work(c)
	})
	if err == nil {
		for _, nudge := range c.nudges {
			f.Nudge(nudge)
		}
	}
	return err
}

func (c *change) exec(query string, args ...any) error {
	_, err := c.Exec(c.ctx, query, args...)
	return err
}

func (c *change) touch(query string, args ...any) error {
	_, err := c.Touch(c.ctx, query, args...)
	return err
}

// one runs a statement that must change a row.
func (c *change) one(what, query string, args ...any) error {
	n, err := c.Exec(c.ctx, query, args...)
	if err == nil && n == 0 {
		return refuse(NotFound, "there is no such %s", what)
	}
	return explain(err, what)
}

// lock lets one transaction at a time change who is to have which version of a service.
func (c *change) lock(service int64) error {
	return c.one("service", "UPDATE services SET last_rank = last_rank WHERE id = ?", service)
}

func (c *change) refill(service int64) { c.nudges = append(c.nudges, Nudge{service, true}) }

// deleteOfOEM deletes a row that has an id, an oem_id and a name.
func (c *change) deleteOfOEM(table, what string, id int64) error {
	var row struct {
		OEM  int64
		Name string
	}
	w := c.actor.owns("oem_id").and("id = ?", id)
	if err := c.Get(c.ctx, &row, "DELETE FROM "+table+" WHERE "+w.String()+" RETURNING oem_id AS oem, name", w.args...); err != nil {
		return explain(err, what)
	}
	return c.audit(row.OEM, table+".delete", "%s", row.Name)
}

// checkOfOEM refuses a reference to another OEM's row. The id 0 is none.
func (c *change) checkOfOEM(table, what string, oem, id int64) error {
	if id == 0 {
		return nil
	}
	_, err := c.Int(c.ctx, "SELECT id FROM "+table+" WHERE id = ? AND oem_id = ?", id, oem)
	return explain(err, what)
}

// changeOwn is a change to the actor's own login, which a viewer may make too.
func (f *Fleet) changeOwn(ctx context.Context, a Actor, work func(*change) error) error {
	a.Role = Manager
	return f.change(ctx, a, work)
}
