package web_test

import (
	"testing"

	"github.com/chromedp/chromedp"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
	"sm-agent/fleet/internal/server"
)

func TestFirstStepsLeadFromNothingToACampaign(t *testing.T) {
	t.Parallel()
	w := &ft.World{T: t, Ctx: t.Context(), Config: server.Defaults(), Admin: core.Actor{Name: "root", Role: core.Admin}}
	w.Config.DataDir = t.TempDir()
	w.Fleet = ft.Must(server.OpenFleet(w.Ctx, w.Config))
	t.Cleanup(w.DB.Close)
	b := serve(w).as(t, core.Admin, w.Admin)
	b.open("/")
	b.press("Go")
	for name, kind := range map[string]string{"apps": "Service provider", "acme": "OEM"} {
		b.press("Add owner")
		b.fill("Name", name)
		b.fill("Kind", kind)
		b.submit("Add")
	}
	b.press("Overview", "Go", "Add partner")
	b.fill("Service provider", "apps")
	b.submit("Add")
	b.press("Overview")
	b.see("First steps")
	b.shoot("overview")
	b.press("Go", "Add token")
	b.fill("Name", "factory")
	b.submit("Add")
	b.see(b.url + "/acme")
	w.Provisioning = b.text(`document.querySelector('.secret').textContent`)
	b.submit("Done")
	w.Enrol("unit", 2)
	b.press("Overview", "Go", "Add service")
	b.fill("Name", "app")
	b.submit("Add")

	const signature = "untrusted comment: a+b&c\nAAAA\n"
	b.press("Overview", "Go", "Add version")
	b.fill("Version", "1.0")
	b.fill("CPU", "armv7")
	b.attach("file", "app #1.deb", "content")
	b.attach("minisig", "wrong.minisig", "not a signature")
	b.expectRefusal()
	b.press("Add")
	b.see("must be the text of a .minisig")
	b.attach("minisig", "right.minisig", signature)
	b.submit("Add")
	b.see("app #1.deb", "armv7 · 7 B · signed")
	b.shoot("versions")
	ft.Want(t, "signature", ft.Must(w.Versions(w.Ctx, w.Admin, 1, core.Paging{})).Items[0].Artifacts[0].Signature, signature)

	b.press("Overview", "Go", "Add subscription")
	b.see("2 claims on 2 units")
	b.submit("Subscribe")
	b.press("Overview", "Go", "Regular Update")
	b.submit("Start update")
	b.see("app 1.0", "Running")
}

func TestStageEditor(t *testing.T) {
	s := newSite(t)
	b := s.as(t, core.Manager, s.Provider)
	b.open("/app/templates")
	b.press("Add template")
	b.fill("Title", "careful")
	b.fill("Share of units, %", "0.5")
	b.until(`scope.querySelector('details').open = true; return true`)
	b.fill("Tags", "pilots\n lab* ")
	b.see("add up to 80.5%, not 100%")
	b.expectRefusal()
	b.press("Save")
	b.see("must add up to 100%")
	b.press("Add stage")
	b.shoot("editor")
	b.do(chromedp.EmulateViewport(390, 844))
	b.shoot("phone")
	ft.Want(t, "the dialog has", b.text(blemishes), "")
	b.submit("Save")
	saved := ft.Must(s.Templates(s.Ctx, s.Provider, core.Search{Search: "careful"})).Items[0]
	ft.Want(t, "shares", []float64{saved.Stages[0].Percent, saved.Stages[1].Percent, saved.Stages[2].Percent}, []float64{0.5, 80, 19.5})
	ft.Want(t, "filter", saved.Stages[0].Filter, &core.StageFilter{Tags: []string{"pilots", "lab*"}})
	b.fill("Search", "careful")
	b.see("1–1 of 1")
	b.press("Edit", "Default")
	b.submit("Save")
	saved.IsDefault = true
	ft.Want(t, "after an edit", ft.Must(s.Template(s.Ctx, s.Provider, saved.ID)), saved)
}

func TestAnOEMsWork(t *testing.T) {
	s := newSite(t)
	s.Enrol("unit", 3)
	k := s.Release("1", core.NewCampaign{Kind: core.Regular})
	ft.Check(t, s.TakeRequests(s.Ctx, s.OEM, 0, true))
	_, err := s.Admit(s.Ctx, core.Knock{Tenant: "acme", Name: "stranger", Token: ft.TokenOf("stranger")})
	ft.WantFault(t, err, core.Forbidden, "waiting to be approved")
	b := s.as(t, core.Manager, s.OEM)

	b.open("/app/schedules")
	b.press("Add schedule")
	b.fill("Name", "nights")
	b.fill("Hours", "22:00-06:00")
	b.submit("Save")
	b.press("Campaigns", "app 1", "Set schedule")
	b.fill("Schedule", "nights")
	b.submit("Save")
	ft.Want(t, "schedules", ft.Must(s.Campaign(s.Ctx, s.OEM, k.ID)).Schedules, []core.CampaignSchedule{{OEMID: s.OEM.OwnerID, ScheduleID: 1}})

	b.press("Overview", "1 unit", "Approve")
	b.submit("Approve")
	stranger := ft.Must(s.Admit(s.Ctx, core.Knock{Tenant: "acme", Name: "stranger", Token: ft.TokenOf("stranger")}))
	b.press("Units", "stranger", "Settings")
	b.fill("Time zone", "Europe/Berlin")
	b.submit("Save")
	b.press("Issue token")
	b.submit("Issue token")
	ft.Must(s.Admit(s.Ctx, core.Knock{Tenant: "acme", Name: "stranger", Token: b.text(`document.querySelector('.secret').textContent`)}))
	b.submit("Done")
	b.press("Block")
	b.submit("Block")
	u := ft.Must(s.Unit(s.Ctx, s.OEM, stranger.ID))
	ft.Want(t, "the unit", []string{u.Timezone, string(u.State)}, []string{"Europe/Berlin", "blocked"})

	b.press("Units", "Import CSV")
	b.expectRefusal()
	b.attach("file", "bad.csv", "name\ngood\nb a d\n")
	b.see("Row 3")
	b.attach("file", "good.csv", "name\ngood\nunit-0\n")
	b.see("1 row added, 0 changed and 1 unchanged")
	b.submit("Import")
	b.see("1–5 of 5")

	b.press("Blacklist", "Add to blacklist")
	b.see("5 claims on 5 units")
	b.submit("Blacklist")
	ft.Want(t, "bans", ft.Must(s.Blacklist(s.Ctx, s.OEM, core.Search{})).Total, 1)
	b.press("Partners", "End")
	b.see("5 claims on 5 units")
}

func TestUsersTokensAndOnesOwnPassword(t *testing.T) {
	s := newSite(t)
	b := s.as(t, core.Manager, s.OEM)
	secret := func(submit string) string {
		b.submit(submit)
		defer b.submit("Done")
		return b.text(`document.querySelector('dialog[open] .secret').textContent`)
	}
	b.do(chromedp.Navigate(b.url + "/login?linked=1&next=/app/users")) // as by a link from another site
	b.press("Add user")
	b.fill("Name", "night-shift")
	user, _, err := s.Login(s.Ctx, "night-shift", secret("Add"))
	ft.Check(t, err)
	ft.Want(t, "role and owner", string(user.Role)+" "+user.OwnerName, "viewer acme")

	b.press("API tokens", "Add token")
	b.fill("Name", "ci")
	token := secret("Add")
	ft.Want(t, "the token's user", ft.Must(s.Authenticate(s.Ctx, token)).Name, "acme-manager")
	b.press("Revoke")
	b.submit("Revoke")
	_, err = s.Authenticate(s.Ctx, token)
	ft.WantFault(t, err, core.Unauthorized, "")

	b.press("Password")
	b.fill("Old password", password)
	b.fill("New password", password+"2")
	b.fill("New password again", password+"2")
	b.submit("Save")
	b.press("Business users", "Add business user")
	b.fill("Name", "couriers")
	b.submit("Save")
	b.see("couriers", "0 units")
	_, _, err = s.Login(s.Ctx, "acme-manager", password+"2")
	ft.Check(t, err)
}
