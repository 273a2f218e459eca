package core_test

import (
	"testing"

	"github.com/google/uuid"

	"sm-agent/fleet/internal/core"
	ft "sm-agent/fleet/internal/fleettest"
)

func shares(title string, percents ...float64) core.Template {
	t := core.Template{Title: title}
	for _, percent := range percents {
		t.Stages = append(t.Stages, core.Rules{Percent: percent})
	}
	return t
}

func TestEachProviderGetsTheTemplateCanary(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		all := ft.Must(w.Templates(w.Ctx, w.NewOwner(core.Provider, "second"), core.Search{})).Items
		ft.Want(t, "templates", len(all), 1)
		canary := all[0]
		ft.Check(t, uuid.Validate(canary.ID))
		ft.Want(t, "its title, and whether it is the default", []any{canary.Title, canary.IsDefault}, []any{"canary", true})
		ft.Want(t, "its stages", []float64{canary.Stages[0].Percent, canary.Stages[0].SoakDays, canary.Stages[1].Percent}, []float64{20, 1, 80})
	})
}

func TestTemplateRules(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		save := func(a core.Actor, template core.Template) error {
			_, err := w.SaveTemplate(w.Ctx, a, template)
			return err
		}
		ft.WantFault(t, save(w.Provider, shares("one", 100)), core.Invalid, "from 2")
		ft.WantFault(t, save(w.Provider, shares("short", 20, 79)), core.Invalid, "not 99%")
		ft.WantFault(t, save(w.Provider, shares("odd", 120, -20)), core.Invalid, "stage 2")
		ft.WantFault(t, save(w.Provider, shares(" Canary ", 50, 50)), core.Conflict, "title")
		ft.WantFault(t, save(w.OEM, shares("mine", 50, 50)), core.Forbidden, "provider")
		thirds := ft.Must(w.SaveTemplate(w.Ctx, w.Provider, shares("thirds", 33.3, 33.3, 33.4)))
		other := w.NewOwner(core.Provider, "second")
		ft.Check(t, save(other, shares("thirds", 50, 50)))
		ft.WantFault(t, save(other, thirds), core.NotFound, "template")
		ft.WantFault(t, w.DeleteTemplate(w.Ctx, other, thirds.ID), core.NotFound, "template")

		thirds.Stages[0].Percent++
		ft.WantFault(t, save(w.Provider, thirds), core.Invalid, "100%")
		thirds.Stages[0].Percent--
		thirds.IsDefault = true
		ft.Check(t, save(w.Provider, thirds))
		all := ft.Must(w.Templates(w.Ctx, w.Provider, core.Search{})).Items
		ft.Want(t, "defaults", []bool{all[0].IsDefault, all[1].IsDefault}, []bool{false, true})
		ft.Want(t, "stages of a regular update", len(w.Release("1", core.NewCampaign{Kind: core.Regular}).Groups), 3)
		thirds.Disabled = true
		ft.WantFault(t, save(w.Provider, thirds), core.Conflict, "default")
	})
}

func TestTemplateInUseCanBeDisabledAndNotDeleted(t *testing.T) {
	inWorld(t, func(t *testing.T, w *ft.World) {
		plan := staged(w, core.Rules{Percent: 10})
		k := w.Release("1", plan)
		ft.WantFault(t, w.DeleteTemplate(w.Ctx, w.Provider, plan.TemplateID), core.Conflict, "have not ended")
		template := ft.Must(w.Template(w.Ctx, w.Provider, plan.TemplateID))
		template.Disabled, template.Stages = true, shares("", 50, 50).Stages
		ft.Must(w.SaveTemplate(w.Ctx, w.Provider, template))
		plan.ServiceID = w.App.ID
		_, err := w.AddCampaign(w.Ctx, w.Provider, plan)
		ft.WantFault(t, err, core.Conflict, "disabled")

		steer(w, k.ID, core.Cancel)
		ft.Check(t, w.DeleteTemplate(w.Ctx, w.Provider, plan.TemplateID))
		ft.Want(t, "the campaign's own copy", wantCampaign(w, k.ID, core.Canceled, 1, "").Groups[0].Rules.Percent, 10)
	})
}
