package software

import (
	"context"
	"fmt"

	"sm-agent/proto"
)

// supersede ends each update that this one has passed and that would undo it:
// a critical fix must not give way to the older version that was waiting.
func (u *update) supersede(ctx context.Context) {
	if u.done == 0 {
		return
	}
	type key struct{ typ, name string }
	resolve := func(typ string) string {
		if p, err := u.set.Lookup(typ); err == nil {
			return p.Type()
		}
		return typ
	}
	keyOf := func(typ, name string) key { // only for a type that has just been used, so it runs no program
		if p, err := u.set.Lookup(typ); err == nil {
			return key{p.Type(), listName(ctx, p, name)}
		}
		return key{typ, name}
	}
	changed, left := map[key]bool{}, u.done
	u.task.CancelOvertaken(func(other *proto.Operation) string {
		for typ, m := range u.op.Modules() { // only once there is one to compare with
			if left == 0 {
				break
			}
			left--
			changed[keyOf(typ, m.Name)], changed[key{typ: resolve(typ)}] = true, true
		}
		const reason = "Superseded: the later %v went ahead of it, and changed %s"
		for _, g := range other.Groups {
			typ := resolve(g.Type)
			if other.Prune && changed[key{typ: typ}] {
				return fmt.Sprintf(reason, u.op, "software of type "+typ)
			}
			for _, m := range g.Modules {
				if changed[key{typ: typ}] && changed[keyOf(typ, m.Name)] {
					return fmt.Sprintf(reason, u.op, m.Name)
				}
			}
		}
		return ""
	})
}
