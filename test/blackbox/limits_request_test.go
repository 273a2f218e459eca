package blackbox

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"sm-agent/test/rig"
)

// route is a way in for a request in JSON. Each has a reader of its own, so each is tried.
type route struct {
	dialect string
	// members returns those of an update.
	members func(groups rig.Groups) string
	// send returns the refusal, or "".
	send func(c *capped, id int, request string) string
}

func updateList(groups rig.Groups) string { return `"updateList":` + groups.JSON() }

var routes = map[string]route{
	"tedge": {"tedge", updateList, func(c *capped, id int, request string) string { return c.reason(c.slowAsk(id, request)) }},
	"te": {
		"tedge,te", func(groups rig.Groups) string { return updateList(groups) + `,"status":"init"` },
		func(c *capped, id int, request string) string {
			te, path := rig.NewTe(c.t, c.Broker.Addr), fmt.Sprint(rig.TeUpdate, "/", id)
			defer te.Clear(path)
			te.Request(path, request)
			c.waitLongFor(te.Client, te.Topic(path), `{"status":"successful"`, `{"status":"failed"`)
			return c.reason(te.Outcome(path))
		},
	},
	"draft": {
		"tedge,draft", func(groups rig.Groups) string { return strings.Trim(rig.DraftRequest(groups...), "{}") },
		func(c *capped, _ int, request string) string {
			draft := rig.NewDraft(c.t, c.Broker.Addr)
			draft.Request(request)
			c.waitLongFor(draft.Client, rig.DraftStatuses, "{")
			return draftOutcome(c.t, draft).reason
		},
	},
	"socket": {"tedge", updateList, func(c *capped, _ int, request string) string {
		status, answer := c.Agent.Curl("POST", "update?wait", request)
		if status != http.StatusOK {
			return fmt.Sprint(status, answer)
		}
		return c.reason(rig.Decode[struct{ Result rig.Response }](c.t, answer).Result)
	}},
	"apply": {"tedge", updateList, func(c *capped, _ int, request string) string {
		return refusalOf(c.Agent.RunWithInput(request, "apply", "-", "--state-dir", c.Agent.Dir+"/own-state"))
	}},
}

// refusalOf returns "" for a command that succeeded.
func refusalOf(o rig.Outcome) string {
	if o.Code == 0 {
		return ""
	}
	return fmt.Sprintf("status %d: %s", o.Code, o.Output())
}

// shape makes a request with n of a thing. wrap puts an id, groups and further members together.
type shape func(n int, wrap func(more string, groups ...rig.Group) string) (request string, modules int)

// over tries a shape by a route. The plugin must get each module of a request that succeeds.
func (l limit) over(name string, build shape) limit {
	r := routes[name]
	if l.name += " by " + name; name != "tedge" {
		l.large, l.far = true, min(l.far, 2<<20)
	}
	l.arrange = func(c *capped) {
		c.Agent.Set("dialects", r.dialect)
		c.plugin.On("update-list", `exec cat >>"$home/input"`)
	}
	l.try = func(c *capped, n int) string {
		id := c.id()
		request, modules := build(n, func(more string, groups ...rig.Group) string {
			return fmt.Sprintf(`{%s%s,"id":%d}`, more, r.members(groups), id) // the id is hardest to find at the end
		})
		refusal := r.send(c, id, request)
		if refusal == "" {
			want(c.t, "modules given to the plugin", strings.Count(c.plugin.File("input"), "\n"), modules)
		}
		return refusal
	}
	return l
}

func requestLimits() (limits []limit) {
	type wrapper = func(string, ...rig.Group) string
	one := rig.Installs("pkg", "a=1")
	for name := range routes {
		limits = append(limits,
			limit{name: "request size", value: 1 << 20, far: 40 << 20, refusal: "limit of 1 MiB"}.over(name,
				func(n int, wrap wrapper) (string, int) {
					values := `"x":[` + strings.Repeat("0,", 500_000) // small ones cost a parser the most
					return wrap(values+`"`+letters(n-len(wrap(values+`""],`, one)))+`"],`, one), 1
				}),
			limit{name: "modules", value: 10_000, refusal: "limit of 10000 modules"}.over(name,
				func(n int, wrap wrapper) (string, int) {
					modules := sized(n, 60*n) // which brings the request close to its size limit
					return wrap("", rig.Installs("pkg", modules[:n/2]...), rig.Installs("pkg", modules[n/2:]...)), n
				}),
			limit{name: "groups", value: 10_000, refusal: "limit of 10000 groups"}.over(name,
				func(n int, wrap wrapper) (string, int) {
					return wrap("", append(slices.Repeat([]rig.Group{rig.Installs("pkg")}, n-1), one)...), 1
				}),
			limit{name: "nesting", value: 32, far: 400_000, refusal: "limit of 32"}.over(name,
				func(n int, wrap wrapper) (string, int) {
					return wrap(`"x":`+strings.Repeat("[", n-1)+strings.Repeat("]", n-1)+",", one), 1
				}),
		)
	}
	word := func(name string) limit {
		return limit{name: name, value: 1024, far: 1_000_000, refusal: name + ": is longer than the limit of 1024 bytes"}
	}
	schedule := func(members func(n int) string) shape {
		return func(n int, wrap wrapper) (string, int) { return wrap(`"schedule":{`+members(n)+"},", one), 1 }
	}
	id, typ := word("id"), word("type")
	id.try, typ.try = tryID, tryType
	return append(limits, id, typ,
		word("name").over("tedge", func(n int, wrap wrapper) (string, int) { return wrap("", rig.Installs("pkg", letters(n))), 1 }),
		word("version").over("tedge", func(n int, wrap wrapper) (string, int) { return wrap("", rig.Installs("pkg", "a="+letters(n))), 1 }),
		limit{name: "windows as text", value: 256, far: 50_000, refusal: "limit of 256 windows"}.over("tedge",
			schedule(func(n int) string { return `"timetable":"` + openTimetable(n) + `"` })),
		limit{name: "windows as JSON", value: 256, far: 10_000, refusal: "limit of 256 windows"}.over("tedge",
			schedule(func(n int) string {
				days := make([]string, n)
				for i := range days {
					days[i] = fmt.Sprintf(`{"dayOfWeek":%d,"timeSlots":[{"start":"00:00","end":"24:00"}]}`, i%7+1)
				}
				return `"timetable":[` + strings.Join(days, ",") + "]"
			})),
		limit{name: "ttl", value: 3650 * 86400, far: 1 << 40, refusal: "limit of 10 years"}.over("tedge",
			schedule(func(n int) string { return fmt.Sprint(`"ttl":`, n) })),
	)
}

// openTimetable has n windows, and is always open.
func openTimetable(n int) string { return "00:00-24:00" + strings.Repeat("; Mon 01:00-02:00", n-7) }

func tryID(c *capped, n int) string {
	id := `"` + letters(n-2) + `"`
	reason := c.reason(c.Ask(rig.List, id, `{"id":`+id+"}"))
	want(c.t, "executing is said", strings.Contains(c.Statuses(rig.List, id), "executing"), reason == "")
	return reason
}

// No file has so long a name, so the most that such a type can do is to be looked for.
func tryType(c *capped, n int) string {
	reason := c.reason(c.Update(c.id(), rig.Installs(letters(n), "a")))
	if strings.Contains(reason, "no plugin") {
		return ""
	}
	return cmp.Or(reason, "a success")
}
