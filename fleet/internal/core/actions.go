package core

import "context"

// ActionState is how one unit's part in a campaign stands.
type ActionState string

// A waiting action has not been fetched. A canceling one has, and its unit is asked to give it up.
//
//	pending ─► running ─► succeeded, failed ─► retried, dropped
//	   │          └─► canceling ─► canceled, or a result after all
//	   └─► canceled, superseded
const (
	Waiting    ActionState = "pending"
	Running    ActionState = "running"
	Canceling  ActionState = "canceling"
	Succeeded  ActionState = "succeeded"
	Failed     ActionState = "failed"
	Withdrawn  ActionState = "canceled"
	Superseded ActionState = "superseded"

	openStates = "('pending', 'running', 'canceling')"
	// voidStates are those of actions that no longer stand for their unit.
	voidStates = "('canceled', 'superseded', 'retried', 'dropped')"
)

// Action is one unit's part in a campaign, or a removal.
type Action struct {
	ID         int64       `json:"id"`
	UnitID     int64       `json:"unitId"`
	Unit       string      `json:"unit"`
	ServiceID  int64       `json:"serviceId"`
	Service    string      `json:"service"`
	CampaignID int64       `json:"campaignId,omitempty" doc:"A removal has none"`
	Version    string      `json:"version,omitempty"`
	Stage      int64       `json:"stage,omitempty"`
	State      ActionState `json:"state" enum:"pending,running,canceling,succeeded,failed,canceled,superseded,retried,dropped"`
	RunFailed  bool        `json:"runFailed,omitempty"`
	Detail     string      `json:"detail,omitempty" doc:"The device's last words"`
	Updated    Time        `json:"updated"`
}

var actions = listing{
	"action", `a.id, a.unit_id, a.service_id, a.stage, a.state, a.run_failed, a.detail, a.updated, u.name AS unit, s.name AS service,
		coalesce(a.campaign_id, 0) AS campaign_id,
		coalesce((SELECT v.label FROM campaigns k JOIN versions v ON v.id = k.version_id WHERE k.id = a.campaign_id), '') AS version`,
	"actions a JOIN units u ON u.id = a.unit_id JOIN services s ON s.id = a.service_id", "a.id DESC",
	map[string]string{"unit": "u.name", "stage": "a.stage", "state": "a.state", "updated": "a.updated"},
}

// ActionQuery asks for a page of actions.
type ActionQuery struct {
	Search
	CampaignID int64  `query:"campaignId"`
	UnitID     int64  `query:"unitId"`
	Stage      int64  `query:"stage"`
	State      string `query:"state" enum:"pending,running,canceling,succeeded,failed,run-failed,canceled,superseded,retried,dropped"`
}

// Actions lists what units have been asked to do, newest first.
func (f *Fleet) Actions(ctx context.Context, a Actor, q ActionQuery) (Page[Action], error) {
	w := a.sees("u.oem_id").andIf(a.OwnerKind == Provider, "s.provider_id = ?", a.OwnerID).searching(q.Search.Search, "u.name").
		andIf(q.CampaignID != 0, "a.campaign_id = ?", q.CampaignID).andIf(q.UnitID != 0, "a.unit_id = ?", q.UnitID).
		andIf(q.Stage != 0, "a.stage = ?", q.Stage).
		andIf(q.State == "run-failed", "a.run_failed").andIf(q.State != "" && q.State != "run-failed", "a.state = ?", q.State)
	return list[Action](ctx, f.DB.Reader, &actions, w, q.Paging)
}

// withdraw cancels the open actions that w picks. A unit that has fetched its own is asked to give it up.
func (c *change) withdraw(w where, why string) error {
	return c.touch(`UPDATE actions SET state = CASE WHEN state = 'pending' THEN 'canceled' ELSE 'canceling' END, detail = ?, updated = ?
		WHERE state IN ('pending', 'running') AND `+w.String()+" RETURNING unit_id", append([]any{why, c.now}, w.args...)...)
}

// RunFailure is a monitoring alert: a service does not run on a unit.
type RunFailure struct {
	UnitID    int64  `json:"unitId"`
	ServiceID int64  `json:"serviceId"`
	Version   string `json:"version,omitempty" doc:"If it is given, an alert about another version is passed over"`
	Message   string `json:"message,omitempty"`
}

// AddRunFailure is for a monitoring system of the provider or the OEM.
func (f *Fleet) AddRunFailure(ctx context.Context, a Actor, r RunFailure) error {
	return f.change(ctx, a, func(c *change) error {
		w := a.sees("u.oem_id").with(a.seesInstances()).and("i.unit_id = ? AND i.service_id = ?", r.UnitID, r.ServiceID)
		if _, err := get[Instance](ctx, c.Reader, &instances, w); err != nil {
			return err
		} else if err := c.runFailed(r); err != nil {
			return err
		}
		return c.audit(a.OwnerID, "run_failure.add", "unit %d, service %d", r.UnitID, r.ServiceID)
	})
}

// runFailed marks the action that put the version there. It is a flag, so a unit counts once however often it fails.
// An alert can overtake the install's own report, so one that names a version may be for a running action.
func (c *change) runFailed(r RunFailure) error {
	c.nudges = append(c.nudges, Nudge{Service: r.ServiceID})
	w := where{}.and("a.unit_id = ? AND a.service_id = ?", r.UnitID, r.ServiceID).andIf(r.Version == "", "a.state = 'succeeded'").
		andIf(r.Version != "", "a.state IN ('running', 'succeeded') AND v.label = ?", tidy(r.Version, maxName))
	var marked []int64
	err := c.Select(c.ctx, &marked, `UPDATE actions SET run_failed = TRUE, detail = ?, updated = ? WHERE NOT run_failed AND id =
		(SELECT max(a.id) FROM actions a JOIN campaigns k ON k.id = a.campaign_id JOIN versions v ON v.id = k.version_id WHERE `+w.String()+`)
		RETURNING id`, append([]any{tidy("Failed to run: "+r.Message, maxDetail), c.now}, w.args...)...)
	if err != nil || len(marked) == 0 {
		return err
	}
	return c.outdate(where{}.and("id = ?", marked[0]))
}
