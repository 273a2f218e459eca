package api_test

import (
	"fmt"
	"os"
	"strings"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

// Each name in an estate says who may see it, beside its owner.
const (
	forProviders = "xprov" // the OEM's partners
	forOEMs      = "xoem"  // the provider's partners
	forNobody    = "xown"
)

// estate has the ids of one of each thing that the World's provider and OEM can own, by the first word of its routes.
type estate map[string]string

func (s *site) newEstate() estate {
	ctx, oem, provider := s.Ctx, s.OEM, s.Provider
	service := ft.Must(s.AddService(ctx, provider, core.Service{Name: forOEMs}))
	ft.Must(s.Subscribe(ctx, provider, core.Subscription{ServiceID: service.ID, OEMID: oem.OwnerID}, false))
	schedule := ft.Must(s.SaveSchedule(ctx, oem, core.Schedule{Name: forNobody, Timetable: "22:00-06:00"}))
	business := ft.Must(s.SaveBusinessUser(ctx, oem, core.BusinessUser{Name: forProviders}))
	unit := s.Enrol(forProviders, 1)[0].ID
	ft.Check(s.T, s.SetAttributes(ctx, unit, "merge", core.Attributes{"serial": forNobody}))
	ft.Check(s.T, s.SetInventory(ctx, unit, core.Software{{Type: forNobody}}))
	claim := ft.Must(s.AddClaim(ctx, oem, core.Claim{UnitID: unit, Name: forProviders}))
	ft.Must(s.SetTag(ctx, provider, service.ID, core.Selection{ClaimIDs: []int64{claim.ID}}, forNobody))
	template := ft.Must(s.SaveTemplate(ctx, provider, core.Template{Title: forNobody, Stages: core.Stages{
		{Percent: 50, Filter: &core.StageFilter{Tags: []string{forNobody}}}, {Percent: 50},
	}}))
	ft.Must(s.AddVersion(ctx, provider, service.ID, forOEMs))
	ft.Must(s.AddCampaign(ctx, provider, core.NewCampaign{ServiceID: service.ID, Kind: core.Regular, TemplateID: template.ID}))
	manual := ft.Must(s.AddCampaign(ctx, provider, core.NewCampaign{ServiceID: service.ID, Kind: core.Manual}))
	ft.Must(s.AddBan(ctx, oem, core.Ban{ServiceID: s.App.ID, Reason: forNobody}))
	s.Tick()
	user := ft.Must(s.Authenticate(ctx, s.user(forNobody, core.Manager, oem.OwnerID)))
	e := estate{"templates": template.ID, "filename": "app.tar"}
	for name, id := range map[string]int64{
		"services": service.ID, "serviceId": s.App.ID, "schedules": schedule.ID, "units": unit, "claims": claim.ID, "campaigns": manual.ID,
		"owners": oem.OwnerID, "oemId": oem.OwnerID, "providerId": provider.OwnerID, "users": user.ID, "business": business.ID,
		"business-users": business.ID, "subscriptions": 1, "versions": ft.Must(s.AddVersion(ctx, provider, service.ID, forOEMs+"2")).ID,
		"tokens":              ft.Must(s.AddToken(ctx, user, core.Token{Name: forNobody})).ID,
		"provisioning-tokens": ft.Must(s.AddProvisioningToken(ctx, oem, core.ProvisioningToken{Token: core.Token{Name: forNobody}})).ID,
	} {
		e[name] = fmt.Sprint(id)
	}
	return e
}

const (
	selection = `{"filter":{"search":"x","unitId":$units}}`
	campaign  = `{"serviceId":$services,"kind":"semi-manual","tag":"a","versionId":$versions,"templateId":"$templates",
		"startAt":"2030-01-01T00:00:00Z"}`
	stage    = `{"percent":50,"maxInstallFailures":1,"maxRunFailures":1,"minReached":1,"soakDays":1,"filter":{"units":["a"]}}`
	template = `{"providerId":$providerId,"stages":[` + stage + `,` + stage + `],"title":`
	schedule = `{"oemId":$oemId,"timetable":"01:00-02:00","name":`
)

// bodies has a good one for each route that takes one. All that they name is in the estate.
var bodies = map[string]string{
	"POST /session":                           `{"name":"a","password":"b"}`,
	"PUT /session/password":                   `{"old":"a","password":"a long password"}`,
	"POST /tokens":                            `{"name":"a","expires":"2030-01-01T00:00:00Z"}`,
	"POST /users":                             `{"name":"a","role":"viewer","ownerId":$oemId}`,
	"POST /owners":                            `{"name":"a","kind":"oem"}`,
	"PUT /owners/{id}/requests":               `{"takesRequests":true}`,
	"POST /partners":                          `{"oemId":$oemId,"provider":"apps"}`,
	"POST /units":                             `{"oemId":$oemId,"name":"a","timezone":"UTC","scheduleId":$schedules}`,
	"PUT /units/{id}":                         `{"businessUserId":$business,"timezone":"UTC"}`,
	"POST /provisioning-tokens":               `{"oemId":$oemId,"name":"a","businessUserId":$business,"expires":"2030-01-01T00:00:00Z"}`,
	"POST /claims":                            `{"unitId":$units,"name":"a"}`,
	"POST /business-users":                    `{"oemId":$oemId,"name":"a","scheduleId":$schedules}`,
	"PUT /business-users/{id}":                `{"name":"b"}`,
	"POST /schedules":                         schedule + `"a"}`,
	"PUT /schedules/{id}":                     schedule + `"b"}`,
	"POST /blacklist":                         `{"oemId":$oemId,"serviceId":$serviceId,"reason":"a"}`,
	"POST /services":                          `{"providerId":$providerId,"name":"a","softwareType":"a","description":"a"}`,
	"POST /services/{id}/versions":            `{"label":"a"}`,
	"PUT /versions/{id}/artifacts/{filename}": "bytes",
	"POST /services/{id}/install":             `{"claimIds":[$claims]}`,
	"POST /services/{id}/remove":              `{"filter":{"tag":"a","installed":"a","memberOf":$campaigns}}`,
	"POST /subscriptions":                     `{"serviceId":$services,"oemId":$oemId,"businessUserId":$business}`,
	"PUT /tags":                               `{"serviceId":$services,"claimIds":[$claims],"tag":"a"}`,
	"POST /templates":                         template + `"a"}`,
	"PUT /templates/{id}":                     template + `"b"}`,
	"POST /campaigns":                         campaign,
	"POST /campaigns/preview":                 campaign,
	"POST /campaigns/{id}/members/add":        selection,
	"POST /campaigns/{id}/members/remove":     selection,
	"PUT /campaigns/{id}/schedule":            `{"oemId":$oemId,"scheduleId":$schedules}`,
	"POST /run-failures":                      `{"unitId":$units,"serviceId":$services,"version":"a","message":"a"}`,
	"POST /units/import":                      "oem,name\nacme,imported",
	"POST /claims/import":                     "oem,unit,name\nacme," + forProviders + "-0,imported",
	"POST /tags/import":                       fmt.Sprintf("oem,service,unit,claim,tag\nacme,%s,%s-0,%[2]s,b", forOEMs, forProviders),
}

func (e estate) fill(text string) string {
	return os.Expand(text, func(name string) string { return e[name] })
}

// request returns a good call of a route, and its body.
func (s *site) request(e estate, op operation) (call, body string) {
	body, known := bodies[op.call]
	if op.RequestBody != nil && !known {
		s.T.Fatalf("%s needs an entry in bodies", op.call)
	}
	kind := strings.Split(op.call, "/")[1]
	return e.fill(strings.NewReplacer("{id}", "${"+kind+"}", "{", "${").Replace(op.call)), e.fill(body)
}
