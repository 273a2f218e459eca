package api_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

// aboutOneself is true of the calls that change only the caller's own login.
func aboutOneself(call string) bool {
	return strings.Contains(call, " /session") || call == "POST /tokens"
}

func isRead(call string) bool { return strings.HasPrefix(call, "GET ") }

// The other walks prove nothing unless their requests are good ones.
func TestEachRequestOfTheWalksIsGood(t *testing.T) {
	onSite(t, nil, func(t *testing.T, s *site) {
		e, admin := s.newEstate(), s.user("admin", core.Admin, 0)
		e["tokens"] = fmt.Sprint(ft.Must(s.AddToken(s.Ctx, ft.Must(s.Authenticate(s.Ctx, admin)), core.Token{Name: "spare"})).ID)
		for _, op := range s.operations() {
			call, body := s.request(e, op)
			if got := s.do(admin, call, body); got.status > 299 && got.status != 409 && !aboutOneself(call) {
				t.Errorf("%s: %d %s", call, got.status, got.body)
			}
		}
	})
}

func TestOnlyHealthLoginAndOpenAPIAreOpen(t *testing.T) {
	onSite(t, nil, func(t *testing.T, s *site) {
		e := s.newEstate()
		unit := ft.Must(s.IssueUnitToken(s.Ctx, s.OEM, 1)).Secret
		before := s.dump()
		for _, op := range s.operations() {
			for _, token := range []string{"", "smf_WRONG", s.Provisioning, unit} {
				if call, body := s.request(e, op); call != "POST /session" {
					s.want(401, token, call, body)
				}
			}
		}
		for _, call := range []string{"GET //metrics", "GET /openapi.yaml", "GET /docs", "GET /none", "GET //acme/controller/v1/xprov-0"} {
			s.want(401, "", call, "")
		}
		for _, call := range []string{"GET //", "GET //app/units", "GET //debug/pprof/", "GET //artifacts/", "GET /openapi.json/../units"} {
			if got := s.do("", call, ""); got.status < 300 {
				t.Errorf("%s is open", call)
			}
		}
		s.want(200, "", "GET //healthz", "")
		ft.Want(t, "the fleet", s.dump(), before)
	})
}

func TestMetricsNeedAnAdmin(t *testing.T) {
	onSite(t, nil, func(t *testing.T, s *site) {
		s.Enrol("unit", 2)
		s.want(401, "", "GET /units", "")
		s.want(403, s.user("manager", core.Manager, s.OEM.OwnerID), "GET //metrics", "")
		got := s.want(200, s.user("admin", core.Admin, 0), "GET //metrics", "").body
		for _, line := range []string{`sm_fleet_units{state="approved"} 2`, `sm_fleet_api_calls_total{code="401"} 1`, "sm_fleet_ddi_"} {
			if !strings.Contains(got, line) {
				t.Errorf("no %s in\n%s", line, got)
			}
		}
	})
}

func TestViewerChangesNothing(t *testing.T) {
	onSite(t, nil, func(t *testing.T, s *site) {
		e := s.newEstate()
		viewers := []string{s.user("a", core.Viewer, s.OEM.OwnerID), s.user("b", core.Viewer, s.Provider.OwnerID)}
		before := s.dump()
		for _, op := range s.operations() {
			switch call, body := s.request(e, op); {
			case aboutOneself(call):
			case isRead(call):
				if s.do(viewers[0], call, "").status != 200 {
					s.want(200, viewers[1], call, "")
				}
			case op.call == "DELETE /tokens/{id}": // its own are the only ones that it could
				s.want(404, viewers[0], call, body)
			default:
				s.want(403, viewers[0], call, body)
				s.want(403, viewers[1], call, body)
			}
		}
		ft.Want(t, "the fleet", s.dump(), before)
	})
}

// trespass tries every route on the estate. It must change nothing, and show none of the hidden names.
func (s *site) trespass(e estate, token string, hidden ...string) {
	before := s.dump()
	for _, op := range s.operations() {
		call, body := s.request(e, op)
		if aboutOneself(call) {
			continue
		}
		calls := []string{call}
		for _, p := range op.Parameters {
			id := map[string]string{"oemId": "oemId", "serviceId": "services", "unitId": "units", "claimId": "claims"}[p.Name]
			if p.In == "query" && id != "" {
				calls = append(calls, call+"?"+p.Name+"="+e[id])
			}
		}
		for _, call := range calls {
			got := s.do(token, call, body)
			refused := got.status == 403 || got.status == 404 || got.status == 422 && strings.Contains(call, "/import")
			if !refused && (!isRead(call) || got.status != 200) ||
				slices.ContainsFunc(hidden, func(name string) bool { return strings.Contains(got.body, name) && !strings.Contains(body, name) }) {
				s.T.Errorf("%s: %d %s", call, got.status, got.body)
			}
		}
	}
	ft.Want(s.T, "the fleet", s.dump(), before)
}

func TestOwnersAreApart(t *testing.T) {
	onSite(t, nil, func(_ *testing.T, s *site) {
		e, provider, oem := s.newEstate(), s.NewOwner(core.Provider, "rival"), s.NewOwner(core.OEM, "globex")
		asProvider, asOEM := s.user("p", core.Manager, provider.OwnerID), s.user("o", core.Manager, oem.OwnerID)
		ft.Must(s.AddPartner(s.Ctx, oem, core.Partner{Provider: "rival"}))
		s.trespass(e, asProvider, forNobody, forOEMs, forProviders, "acme", "apps")
		s.trespass(e, asOEM, forNobody, forOEMs, forProviders, "acme", "apps")

		// What is one's own cannot be made to refer to another's.
		own := ft.Must(s.AddService(s.Ctx, provider, core.Service{Name: "own"})).ID
		ft.Must(s.AddVersion(s.Ctx, provider, own, "1"))
		e["own"] = fmt.Sprint(own)
		for _, ref := range []string{`"templateId":"$templates"`, `"versionId":$versions`, `"businessUserId":$business`} {
			s.want(404, asProvider, "POST /campaigns", e.fill(`{"serviceId":$own,"kind":"regular",`+ref+`}`))
		}
		s.want(404, asProvider, "POST /subscriptions", e.fill(`{"serviceId":$own,"oemId":$oemId}`))
		installed := s.want(200, asProvider, e.fill("POST /services/$own/install"), e.fill(`{"claimIds":[$claims]}`)).body
		ft.Want(s.T, "installed", installed, `{"claims":0,"units":0}`+"\n")
		s.want(404, asOEM, "POST /units", e.fill(`{"name":"a","scheduleId":$schedules}`))
		s.want(404, asOEM, "POST /provisioning-tokens", e.fill(`{"name":"a","businessUserId":$business}`))
		s.want(403, asOEM, "POST /users", `{"name":"a","role":"admin"}`)

		ft.Must(s.AddPartner(s.Ctx, s.OEM, core.Partner{Provider: "rival"}))
		ft.Must(s.AddPartner(s.Ctx, oem, core.Partner{Provider: "apps"}))
		s.trespass(e, asProvider, forNobody, forOEMs, "apps")
		s.trespass(e, asOEM, forNobody, forProviders, "acme")
		if !strings.Contains(s.want(200, asProvider, "GET /claims", "").body, forProviders) ||
			!strings.Contains(s.want(200, asOEM, "GET /campaigns", "").body, forOEMs) {
			s.T.Error("a partner does not see what it should")
		}
	})
}
