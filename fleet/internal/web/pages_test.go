package web_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

// markup is also a long word, which must wrap.
const markup = `<img/src=x><b>"'&amp;WWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWW</b>`

// furnish gives each page something to show, with markup wherever a user or a device can put it.
func furnish(s site) {
	devices, all := s.Enrol("unit", 5), core.Selection{Filter: &core.InstanceFilter{}}
	schedule := ft.Must(s.SaveSchedule(s.Ctx, s.OEM, core.Schedule{Name: markup, Timetable: "22:00-06:00"}))
	customer := ft.Must(s.SaveBusinessUser(s.Ctx, s.OEM, core.BusinessUser{Name: markup, ScheduleID: schedule.ID}))
	ft.Check(s.T, s.SetUnit(s.Ctx, s.OEM, devices[0].ID, core.UnitSettings{BusinessUserID: customer.ID}))
	ft.Check(s.T, s.SetAttributes(s.Ctx, devices[0].ID, "merge", core.Attributes{markup: markup}))
	ft.Must(s.AddClaim(s.Ctx, s.OEM, core.Claim{UnitID: devices[0].ID, Name: markup}))
	ft.Must(s.SetTag(s.Ctx, s.Provider, s.App.ID, all, markup))
	ft.Must(s.AddProvisioningToken(s.Ctx, s.OEM, core.ProvisioningToken{Token: core.Token{Name: markup}}))
	ft.Must(s.SaveTemplate(s.Ctx, s.Provider, core.Template{Title: markup, Stages: core.Stages{{Percent: 50}, {Percent: 50}}}))
	other := ft.Must(s.AddService(s.Ctx, s.Provider, core.Service{Name: "other", Description: markup}))
	ft.Must(s.AddBan(s.Ctx, s.OEM, core.Ban{ServiceID: other.ID, Reason: markup}))
	s.Release("1", core.NewCampaign{Kind: core.SemiManual, Tag: markup})
	s.Tick()
	action := ft.Must(s.Next(s.Ctx, devices[0])).Action
	ft.Must(s.Fetch(s.Ctx, devices[0], action))
	ft.Check(s.T, s.Report(s.Ctx, devices[0].ID, core.Feedback{Action: action, State: core.Failed, Detail: markup}))
	s.Poll(devices[1:3], core.Succeeded)
	s.Release("2", core.NewCampaign{Kind: core.Manual})
}

// pages says who has each page, and whether it shows markup to them.
var pages = []struct {
	path   string
	only   core.OwnerKind
	markup bool
}{
	{"", "", false}, {"services", "", true}, {"services/1", "", false}, {"services/1/statistic", "", false}, {"services/2", "", true},
	{"services/1/campaigns", "", true}, {"services/1/claims", "", true}, {"services/1/subscriptions", "", false},
	{"services/1/tagged", "", true}, {"services/1/custom", core.Provider, true}, {"campaigns", "", true}, {"campaigns/1", "", true},
	{"campaigns/1/failed", "", true}, {"campaigns/2/units", "", false}, {"templates", core.Provider, true}, {"claims", "", true},
	{"claims/1", "", true}, {"units", core.OEM, true}, {"units/1", core.OEM, true}, {"units/1/claims", core.OEM, true},
	{"units/1/inventory", core.OEM, true}, {"business-users", "", true}, {"schedules", core.OEM, true}, {"blacklist", core.OEM, true},
	{"provisioning-tokens", core.OEM, true}, {"owners", "", false}, {"partners", "", false}, {"users", "", false}, {"tokens", "", false},
	{"audit", "", true},
}

func TestEachPageForEachRole(t *testing.T) {
	s := newSite(t)
	furnish(s)
	for _, user := range []struct {
		role  core.Role
		owner core.Actor
	}{{core.Admin, s.Admin}, {core.Manager, s.Provider}, {core.Viewer, s.Provider}, {core.Manager, s.OEM}, {core.Viewer, s.OEM}} {
		t.Run(fmt.Sprint(user.role, user.owner.OwnerKind), func(t *testing.T) {
			t.Parallel()
			b := s.as(t, user.role, user.owner)
			b.do(chromedp.EmulateViewport(390, 844))
			if user.role == core.Manager {
				dark := emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: "dark"}}}
				ft.Must(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, dark))
			}
			b.open("/")
			for _, page := range pages {
				b.follow("/app/" + page.path)
				if page.only != "" && user.role != core.Admin && page.only != user.owner.OwnerKind {
					b.see("There is no such page")
					continue
				} else if page.markup {
					b.see(markup)
				}
				b.shoot(page.path)
				ft.Want(t, page.path+" has", b.text(blemishes), "")
				buttons := b.text(`[...document.querySelectorAll('main button:not(th *)')].map(e => e.textContent).join()`)
				if user.role == core.Viewer && page.path != "tokens" {
					ft.Want(t, "a viewer's buttons on "+page.path, buttons, "")
				} else if page.path == "services/1" {
					ft.Want(t, "may update", strings.Contains(buttons, "Critical Update"), user.owner.OwnerKind != core.OEM)
				}
			}
		})
	}
}

const blemishes = `[
	document.querySelector('main .error')?.textContent,
	document.querySelector('main :is(img, b)') && 'markup as elements',
	document.body.innerText.match(/\b(undefined|null|NaN|false|object \w+)\b/)?.[0],
	[...document.querySelectorAll('html, .scroll, dialog')].some(e => e.scrollWidth > e.clientWidth) && 'a sideways scroll',
].filter(Boolean).join()`

func TestGridKeepsItsStateInTheAddress(t *testing.T) {
	s := newSite(t)
	s.Enrol("van", 60)
	s.Enrol("bus", 3)
	b := s.as(t, core.Viewer, s.OEM)
	b.open("/app/claims")
	b.see("1–50 of 63")
	b.until(`return !document.body.dispatchEvent(new KeyboardEvent('keydown', {key: '/', bubbles: true, cancelable: true}))`)
	b.do(chromedp.KeyEvent("van"))
	b.until(`return location.search === '?search=van'`) // slow keys search for "v" first, which finds the same
	b.see("1–50 of 60")
	b.press("Claim", "Claim", "Next")
	b.see("51–60 of 60")
	ft.Want(t, "the address", b.text("location.search"), "?search=van&sort=-name&page=2")
	b.do(chromedp.Reload())
	b.see("51–60 of 60")
	ft.Want(t, "the last row", b.text(`document.querySelector('tbody tr:last-child a').text`), "van-0")
	ft.Want(t, "the export", b.text(`document.querySelector('[download]').href`), s.url+"/api/v1/claims.csv?search=van")
	b.open("/app/claims?search=bus&page=9")
	b.see("1–3 of 3")
}

func TestProgressIsLiveAndLeavesTheFocusAndAHiddenTabAlone(t *testing.T) {
	s := newSite(t)
	devices := s.Enrol("van", 240)
	s.Release("2.3.1", core.NewCampaign{Kind: core.Critical})
	s.Tick()
	s.Poll(devices, core.Succeeded)
	stage := func(percent, soak float64) core.Rules {
		return core.Rules{Percent: percent, MaxInstallFailures: 5, MaxRunFailures: 5, MinReached: 80, SoakDays: soak}
	}
	stages := core.Stages{stage(10, 1), stage(40, 1), stage(50, 0)}
	template := ft.Must(s.SaveTemplate(s.Ctx, s.Provider, core.Template{Title: "three", Stages: stages}))
	k := s.Release("2.4.0", core.NewCampaign{Kind: core.Regular, TemplateID: template.ID})
	s.Tick()
	s.Pass(10 * time.Minute)
	s.Poll(devices, core.Succeeded)
	s.Tick()
	s.Pass(24 * time.Hour)
	s.Tick()
	next := slices.DeleteFunc(devices, func(d *core.Device) bool { return ft.Must(s.Next(s.Ctx, d)).Action == 0 })

	b := s.as(t, core.Admin, s.Admin)
	b.open("/app/campaigns/%d", k.ID)
	b.see("96 waiting")
	b.until(`find('button', 'Pause').focus(); return window.focused = document.activeElement`)
	s.Poll(next[:57], core.Succeeded)
	s.Poll(next[57:59], core.Failed)
	for _, d := range next[59:70] {
		ft.Must(s.Fetch(s.Ctx, d, ft.Must(s.Next(s.Ctx, d)).Action))
	}
	s.Tick()
	b.see("57 installed", "2 failed to install", "11 installing", "59 of 96 units have reported", "Stage 1 has passed")
	ft.Want(t, "the focus", b.text(`focused === document.activeElement ? focused.textContent : ''`), "Pause")
	b.until(`focused.blur(); return true`)
	b.shoot("campaign")

	// With each part overdue, a change of visibility polls at once, if it is going to.
	b.until(`Object.defineProperty(document, 'hidden', {value: true, writable: true});` + settled + "return true")
	polls := func(hidden bool) string {
		return b.text(fmt.Sprintf(`document.hidden = %t;
			document.querySelectorAll('[data-live]').forEach(e => e.due = 0);
			document.dispatchEvent(new Event('visibilitychange'));
			String(document.querySelectorAll('[aria-busy]').length)`, hidden))
	}
	ft.Want(t, "polls when hidden and when shown", []string{polls(true), polls(false)}, []string{"0", "2"})
}
