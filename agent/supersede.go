package agent

import (
	"fmt"

	"sm-agent/proto"
)

// supersede ends each update that this one has passed and that would undo it:
// a critical fix must not give way to the older version that was waiting.
func (u *update) supersede() {
	type key struct{ typ, name string }
	resolve := func(typ string) string {
		if p, err := u.set.Lookup(typ); err == nil {
			return p.Type()
		}
		return typ
	}
	changed, left := map[key]bool{}, u.done
	conflict := func(other *proto.Operation) string {
		for _, g := range other.Groups {
			typ := resolve(g.Type)
			if other.Prune && changed[key{typ: typ}] {
				return "software of type " + typ
			}
			for _, m := range g.Modules {
				if changed[key{typ, m.Name}] {
					return m.Name
				}
			}
		}
		return ""
	}

	u.update(func() {
		for _, j := range u.jobs {
			if j.number >= u.job.number || !j.installs() || j.Cancelled != "" {
				continue
			}
			for typ, m := range modules(u.op.Groups) {
				if left == 0 {
					break
				}
				left--
				changed[key{resolve(typ), m.Name}], changed[key{typ: resolve(typ)}] = true, true
			}
			record := u.loadLocked(j)
			if what := conflict(&record.Operation); what != "" {
				u.abandonLocked(j, fmt.Sprintf("Superseded: the later %v went ahead of it, and changed %s", u.op, what))
			}
			record.Close()
		}
	})
}
