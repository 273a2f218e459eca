package core_test

import (
	"cmp"
	"database/sql/driver"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"modernc.org/sqlite"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

var (
	seeds = flag.Uint64("seeds", 6, "how many histories TestRandomHistoriesKeepTheRules makes")
	// picks stands in for SQLite's random() while a history runs, so that a seed also repeats its canaries.
	picks atomic.Pointer[rand.Rand]
)

func init() {
	sqlite.MustRegisterScalarFunction("random", 0, func(*sqlite.FunctionContext, []driver.Value) (driver.Value, error) {
		if r := picks.Load(); r != nil {
			return r.Int64(), nil
		}
		return rand.Int64(), nil
	})
}

// It is not parallel, since picks is for the whole process.
func TestRandomHistoriesKeepTheRules(t *testing.T) {
	defer picks.Store(nil)
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			h := &history{World: ft.NewWorld(t, ""), Rand: rand.New(rand.NewPCG(seed, 0)), units: map[int64]*unit{}}
			picks.Store(h.Rand)
			h.begin()
			steps := h.menu()
			for range 10 + h.IntN(60) {
				steps[h.IntN(len(steps))](h.all()[h.IntN(len(h.units))])
				if h.Pass(time.Second); h.IntN(3) > 0 {
					h.tick()
				}
			}
			h.settle()
		})
	}
}

// unit is a device, and what its operators have asked for. Versions are numbers, and 0 is none.
type unit struct {
	*core.Device
	name, tag        string
	service, blocked bool
	courier          bool
	staged           int64 // the business user's install that is to bring it the service
	picked           []int64
	has              int
	queue            []core.Action
	last             int64 // the campaign of its last result, since it got the service
}

type history struct {
	*ft.World
	*rand.Rand
	units              map[int64]*unit // by id, from 1
	campaigns          map[int64]core.Campaign
	actions            []core.Action // newest first
	installs, versions []int64
	nudge              core.Nudge
	couriers, offer    int64 // a business user, and its subscription
	everyone, banned   bool
	template           string
}

func number(label string) int { return ft.Must(strconv.Atoi(cmp.Or(label, "0"))) }

func (h *history) must(holds bool, rule string, about ...any) {
	if h.T.Helper(); !holds {
		h.T.Fatalf("broken: %s\n%+v\nactions: %+v", rule, about, h.actions)
	}
}

func (u *unit) String() string { return fmt.Sprintf("%+v", *u) }

func (h *history) all() (all []*unit) {
	for id := range int64(len(h.units)) {
		all = append(all, h.units[id+1])
	}
	return all
}

func (h *history) begin() {
	ft.Must(h.DB.Writer.Exec("PRAGMA synchronous = OFF"))
	h.Nudge = func(n core.Nudge) { h.nudge = core.Nudge{Service: n.Service, Fill: n.Fill || h.nudge.Fill} }
	h.couriers = ft.Must(h.SaveBusinessUser(h.Ctx, h.OEM, core.BusinessUser{Name: "Couriers"})).ID
	h.template = staged(h.World, core.Rules{Percent: 50, MaxInstallFailures: 50, MaxRunFailures: 50, MinReached: 50}).TemplateID
	if h.everyone = h.IntN(2) == 0; !h.everyone {
		ft.Check(h.T, h.Unsubscribe(h.Ctx, h.Provider, 1))
	}
	h.release(core.Critical)
	for range 3 {
		h.enrol()
	}
}

func (h *history) enrol() {
	prefix := fmt.Sprint("u", len(h.units)+1)
	u := &unit{Device: h.Enrol(prefix, 1)[0], name: prefix + "-0", service: h.everyone}
	if h.units[u.ID] = u; h.IntN(4) == 0 { // not sm-agent
		u.Attributes = core.Attributes{}
		ft.Check(h.T, h.SetAttributes(h.Ctx, u.ID, "replace", u.Attributes))
	}
	h.T.Log("enrol", u.ID, "agent", u.IsAgent(), "service", u.service)
	if h.IntN(2) == 0 {
		h.move(u)
	}
}

// menu weighs the steps anew for each history, and leaves some out: one step, such as a ban, can hide what another has broken.
func (h *history) menu() (steps []func(*unit)) {
	for _, step := range []func(*unit){
		h.block, h.give, h.give, h.tag, h.move, h.crash,
		func(*unit) { h.enrol() }, func(*unit) { h.ban() }, func(*unit) { h.subscribe() }, func(*unit) { h.sleep() },
		func(*unit) { h.release(core.Critical) }, func(*unit) { h.release(core.Regular) },
		func(*unit) { h.release(core.SemiManual) }, func(*unit) { h.release(core.Manual) },
		h.steerAny(core.Pause, core.Resume), h.steerAny(core.Cancel), h.steerAny(core.Retry),
	} {
		steps = append(steps, slices.Repeat([]func(*unit){step}, []int{0, 0, 1, 1, 3}[h.IntN(5)])...)
	}
	return append(steps, slices.Repeat([]func(*unit){h.work}, 1+len(steps)*(1+h.IntN(3))/3)...)
}

// work has some devices poll, and some report. The rest are silent.
func (h *history) work(*unit) {
	for _, u := range h.all() {
		if h.IntN(2) == 0 {
			h.poll(u)
		}
		if h.IntN(3) == 0 {
			h.finish(u, h.IntN(5) > 0)
		}
	}
}

func (h *history) sleep() {
	h.T.Log("a day passes")
	h.Pass(24 * time.Hour)
}

func (h *history) crash(u *unit) {
	h.T.Log("run failure", u.ID)
	ft.Check(h.T, h.ReportRunFailure(h.Ctx, u.ID, "pkg", "app", fmt.Sprint(u.has), "it crashed"))
}

func (h *history) tag(u *unit) {
	if u.service {
		u.tag = []string{"", "pilot", "pilot"}[h.IntN(3)]
		h.T.Log("tag", u.ID, u.tag)
		ft.Must(h.SetTag(h.Ctx, h.Provider, h.App.ID, named(u.name), u.tag))
	}
}

// steerAny takes one of some steps on one of the last campaigns.
func (h *history) steerAny(steps ...core.Step) func(*unit) {
	return func(*unit) {
		last := ft.Must(h.DB.Int(h.Ctx, "SELECT max(id) FROM campaigns"))
		h.steer(last-h.Int64N(min(last, 3)), steps[h.IntN(len(steps))])
	}
}

func (h *history) release(kind core.Kind) {
	n := core.NewCampaign{ServiceID: h.App.ID, Kind: kind}
	if len(h.versions) > 0 && h.IntN(3) == 0 {
		n.VersionID = h.versions[h.IntN(len(h.versions))]
	} else {
		h.versions = append(h.versions, ft.Must(h.AddVersion(h.Ctx, h.Provider, h.App.ID, fmt.Sprint(len(h.versions)+1))).ID)
	}
	if kind != core.Critical && h.IntN(2) == 0 {
		n.TemplateID = h.template
	}
	if kind == core.SemiManual {
		n.Tag = "pilot"
	} else if kind == core.Regular && h.IntN(4) == 0 {
		n.BusinessUserID = h.couriers
	} else if kind != core.Manual && h.IntN(8) == 0 {
		n.StartAt = core.Time(h.Clock().Add(time.Hour).Unix())
	}
	k := ft.Must(h.AddCampaign(h.Ctx, h.Provider, n))
	if h.T.Log("campaign", k.ID, kind, "to", k.Version, k.State, "stages", len(k.Groups), "for", k.BusinessUserID); kind != core.Manual {
		return
	}
	for _, u := range h.all() {
		if u.service && h.IntN(2) == 0 {
			ft.Must(h.SetMembers(h.Ctx, h.Provider, k.ID, named(u.name), true))
			u.picked = append(u.picked, k.ID)
		}
	}
	h.steer(k.ID, core.Start)
}

func (h *history) steer(id int64, step core.Step) {
	if _, err := h.Steer(h.Ctx, h.Provider, id, step, false); core.FaultOf(err) != core.Conflict {
		h.T.Log(step, id)
		ft.Check(h.T, err)
		h.look()
	}
}

func (h *history) block(u *unit) {
	if u.blocked = !u.blocked; u.blocked {
		ft.Check(h.T, h.BlockUnit(h.Ctx, h.OEM, u.ID))
	} else {
		ft.Check(h.T, h.ApproveUnit(h.Ctx, h.OEM, u.ID))
	}
	h.T.Log("blocked", u.ID, u.blocked)
}

func (h *history) ban() {
	if h.banned = !h.banned; h.banned {
		ft.Must(h.AddBan(h.Ctx, h.OEM, core.Ban{ServiceID: h.App.ID}))
	} else {
		ft.Check(h.T, h.DeleteBan(h.Ctx, h.OEM, h.OEM.OwnerID, h.App.ID))
	}
	h.T.Log("banned", h.banned)
}

// give gives a unit the service, or takes it away.
func (h *history) give(u *unit) {
	if u.service {
		ft.Must(h.Dissociate(h.Ctx, h.Provider, h.App.ID, named(u.name)))
		u.service, u.tag, u.last, u.staged = false, "", 0, 0
	} else {
		ft.Must(h.Associate(h.Ctx, h.Provider, h.App.ID, named(u.name)))
		u.service = !h.banned
	}
	h.T.Log("service", u.ID, u.service)
}

// move puts a unit into the business user, or takes it out.
func (h *history) move(u *unit) {
	var s core.UnitSettings
	if u.courier = !u.courier; u.courier {
		s.BusinessUserID, u.service = h.couriers, u.service || h.offer != 0
	}
	h.T.Log("courier", u.ID, u.courier)
	ft.Check(h.T, h.SetUnit(h.Ctx, h.OEM, u.ID, s))
}

func (h *history) subscribe() {
	if h.banned {
		return
	} else if h.offer != 0 {
		ft.Check(h.T, h.Unsubscribe(h.Ctx, h.Provider, h.offer))
	}
	wanted := core.Subscription{ServiceID: h.App.ID, OEMID: h.OEM.OwnerID, BusinessUserID: h.couriers}
	s := ft.Must(h.Subscribe(h.Ctx, h.Provider, wanted, false))
	h.T.Log("subscribe couriers, by campaign", s.CampaignID)
	h.offer, h.installs = s.ID, append(h.installs, s.CampaignID)
	for _, u := range h.all() {
		if u.courier && !u.service {
			u.service, u.staged = true, s.CampaignID
		}
	}
}

// poll fetches what a unit is offered. It may refuse to give up the action that it is at.
func (h *history) poll(u *unit) {
	_, err := h.Admit(h.Ctx, core.Knock{Tenant: "acme", Name: u.name, Token: ft.TokenOf(u.name)})
	if h.must((err != nil) == u.blocked, "a blocked unit is refused", u); u.blocked {
		return
	}
	ft.Check(h.T, h.Seen(h.Ctx, []int64{u.ID}))
	offer := ft.Must(h.Next(h.Ctx, u.Device))
	at := slices.IndexFunc(u.queue, func(a core.Action) bool { return a.ID == offer.Action })
	switch {
	case offer.Cancel && at == 0 && h.IntN(3) == 0:
		h.T.Log("unit", u.ID, "keeps going at", offer.Action)
		ft.Check(h.T, h.Report(h.Ctx, u.ID, core.Feedback{Action: offer.Action, State: core.Running, KeepsGoing: true}))
	case offer.Cancel:
		h.T.Log("unit", u.ID, "gives up", offer.Action)
		ft.Check(h.T, h.Report(h.Ctx, u.ID, core.Feedback{Action: offer.Action, State: core.Withdrawn}))
		u.queue = slices.Delete(u.queue, at, at+1)
	case offer.Action != 0 && at < 0:
		work := ft.Must(h.Fetch(h.Ctx, u.Device, offer.Action))
		a := core.Action{ID: work.ID, Version: work.Version}
		h.T.Log("unit", u.ID, "fetches", a.ID, "version", a.Version)
		if !work.Remove {
			a.CampaignID = ft.Must(h.DB.Int(h.Ctx, "SELECT campaign_id FROM actions WHERE id = ?", a.ID))
			k := ft.Must(h.Campaign(h.Ctx, h.Provider, a.CampaignID))
			h.must(u.service && !h.banned, "only a unit that is to have the service is served", u)
			h.must(k.State == core.Started || k.State == core.Finished, "a paused or canceled campaign serves nothing", k)
			h.must(k.Rank >= h.campaigns[u.last].Rank, "the campaign that started later wins", u, k)
		}
		u.queue = append(u.queue, a)
	}
}

// finish ends a unit's oldest action. A removal does not fail.
func (h *history) finish(u *unit, well bool) {
	if u.blocked || len(u.queue) == 0 {
		return
	}
	a, state := u.queue[0], core.Failed
	if u.queue = u.queue[1:]; well || a.CampaignID == 0 {
		u.has, state = number(a.Version), core.Succeeded
	}
	if u.service && !slices.ContainsFunc(h.actions, func(b core.Action) bool { return b.UnitID == u.ID && b.ID > a.ID && b.CampaignID == 0 }) {
		u.last = a.CampaignID
	}
	h.T.Log("unit", u.ID, state, "at", a.ID)
	ft.Check(h.T, h.Report(h.Ctx, u.ID, core.Feedback{Action: a.ID, State: state}))
}

func wants(k core.Campaign, u *unit) bool {
	return u.service && (k.BusinessUserID == 0 || u.courier) && (k.Tag == "" || k.Tag == u.tag) &&
		(k.Kind != core.Manual || slices.Contains(u.picked, k.ID))
}

// look reads the campaigns and the actions anew.
func (h *history) look() {
	page := core.Search{Paging: core.Paging{Limit: 1000}}
	h.actions, h.campaigns = ft.Must(h.Actions(h.Ctx, h.Provider, core.ActionQuery{Search: page})).Items, map[int64]core.Campaign{}
	for _, k := range ft.Must(h.Campaigns(h.Ctx, h.Provider, core.CampaignQuery{Search: page})).Items {
		h.campaigns[k.ID] = k
	}
}

// tick lets the jobs run, and checks what they have done.
func (h *history) tick() {
	h.look()
	was, old := h.campaigns, h.actions
	if h.nudge.Service != 0 {
		ft.Check(h.T, h.Review(h.Ctx, h.nudge))
	}
	h.Tick()
	ft.Check(h.T, h.Review(h.Ctx, core.Nudge{Service: h.App.ID})) // what one review withdraws, the next counts
	h.nudge = core.Nudge{}
	h.look()

	grown := map[int64]bool{}
	for _, a := range h.actions {
		u, k := h.units[a.UnitID], h.campaigns[a.CampaignID]
		if a.State == core.Waiting && a.CampaignID == 0 {
			h.must(!u.service && u.IsAgent(), "a removal is for an agent that is not to have the service", a)
		} else if a.State == core.Waiting {
			h.must(u.service && !u.blocked && !h.banned && k.State != core.Canceled, "what may not be served is withdrawn", a)
		}
		if len(old) > 0 && a.ID <= old[0].ID {
			continue
		}
		h.T.Log("  action", a.ID, "for unit", u.ID, "in campaign", k.ID, "stage", a.Stage)
		grown[k.ID] = true
		h.must(wants(k, u) && a.Stage <= k.Stage && k.State != core.Paused, "a campaign takes its own units, into stages that have begun", a, u)
		unsure := slices.ContainsFunc(h.actions, func(b core.Action) bool { // another action may take it back, or have done so in part
			return b.UnitID == u.ID && b.ID < a.ID && b.State != core.Succeeded && number(b.Version) <= number(a.Version)
		})
		h.must(k.Kind != core.Regular || u.has <= number(k.Version) || unsure, "a regular update takes no unit back", a, u)
	}
	for id := range int64(len(h.campaigns)) {
		h.checkCampaign(was[id+1], h.campaigns[id+1], grown[id+1])
	}
}

func (h *history) checkCampaign(was, k core.Campaign, grown bool) {
	figures, counted := make([]core.Figures, len(k.Groups)), map[int64]bool{}
	for _, a := range h.actions {
		if a.CampaignID != k.ID {
			continue
		}
		f := &figures[a.Stage-1]
		if n := map[core.ActionState]*int64{
			core.Waiting: &f.Waiting, core.Running: &f.Installing, core.Succeeded: &f.Installed, core.Failed: &f.InstallFailed,
		}[a.State]; n != nil {
			h.must(!counted[a.UnitID], "a unit counts once", a)
			if *n, f.Total, counted[a.UnitID] = *n+1, f.Total+1, true; a.RunFailed && a.State == core.Succeeded {
				f.RunFailed++
			}
		}
	}
	for i, g := range k.Groups {
		h.must(g.Figures == figures[i], "the figures in the list are those of the actions", k, figures)
	}
	if k.State != was.State || k.Stage != was.Stage {
		h.T.Log("  campaign", k.ID, k.State, k.Reason)
	}
	first, units := k.Groups[0], 0.0
	for _, u := range h.units {
		if counted[u.ID] || wants(k, u) && !u.blocked {
			units++
		}
	}
	f, rules := first.Figures, first.Rules
	if grown && k.Stage == 1 {
		h.must(float64(f.Total) <= math.Ceil(units*rules.Percent/100), "a stage keeps to its share", k)
	} else if was.Stage < 2 && k.Stage == 2 && k.State != core.Canceled && f.Total > 0 {
		reported := float64(f.Installed + f.InstallFailed)
		h.must(reported*100 >= float64(f.Total)*rules.MinReached && float64(f.InstallFailed)*100 <= reported*rules.MaxInstallFailures &&
			float64(f.RunFailed)*100 <= reported*rules.MaxRunFailures && float64(k.Groups[1].Started-first.Started) >= rules.SoakDays*86400,
			"a stage begins once the gate before it is open", k)
	}
}

// settle lifts all that holds units back, lets each device succeed, and checks what each ends up with.
func (h *history) settle() {
	if h.T.Log("all goes quiet"); h.banned {
		h.ban()
	}
	for _, u := range h.all() {
		if u.blocked {
			h.block(u)
		}
	}
	h.look()
	for id := range int64(len(h.campaigns)) {
		if h.campaigns[id+1].State == core.Paused {
			h.steer(id+1, core.Resume)
		}
	}
	for calm := 0; calm < 3; calm++ {
		h.sleep()
		h.tick()
		for _, a := range h.actions {
			if a.State == core.Waiting || a.State == core.Running || a.State == core.Canceling {
				h.poll(h.units[a.UnitID])
				h.finish(h.units[a.UnitID], true)
				calm = 0
			}
		}
		h.must(h.Clock().Year() == 2027, "the work comes to an end")
	}

	var released core.Campaign
	for _, k := range h.campaigns {
		if k.Rank > released.Rank && (k.Kind == core.Critical || k.Kind == core.Regular && k.BusinessUserID == 0 && k.State == core.Finished) {
			released = k
		}
		empty := k.Stage == 1 && len(k.Groups) > 1 && k.Groups[0].Figures.Total == 0 && !slices.Contains(h.installs, k.ID)
		h.must(k.State == core.Finished || k.State == core.Canceled || empty, "a campaign ends, unless an operator's has no units", k)
	}
	for _, u := range h.all() {
		shown := ft.Must(h.Instances(h.Ctx, h.Provider, core.InstanceQuery{InstanceFilter: *named(u.name).Filter})).Items
		if h.must(len(shown) > 0 == u.service, "a unit has the service if it was given it", u); !u.service {
			h.must(u.has == 0 || !u.IsAgent(), "a service that was taken away is removed", u)
			continue
		}
		h.must(number(shown[0].Installed) == u.has, "the version shown is the device's", u, shown)
		if want := number(released.Version); released.State == core.Finished && h.campaigns[u.staged].State != core.Canceled {
			h.must(u.has == want || released.Kind == core.Regular && u.has > want || h.campaigns[u.last].Rank >= released.Rank,
				"a unit has the released version, or the result of a campaign since", u, released)
		}
	}
}
