package tenant

import (
	"fmt"
	"slices"
	"strings"

	"sm-agent/test/rig"
)

// The kinds of operation that the agent takes.
const (
	SoftwareUpdate = "c8y_SoftwareUpdate"
	Restart        = "c8y_Restart"
)

// Status is how far an operation has come.
type Status string

// The statuses.
const (
	Pending    Status = "PENDING"
	Executing  Status = "EXECUTING"
	Successful Status = "SUCCESSFUL"
	Failed     Status = "FAILED"
)

// Operation is a piece of work that a user has created.
type Operation struct {
	tenant       *Tenant
	device, kind string
	number       int
	rows         []string
	state        State  // guarded by the tenant's lock
	outcome      Status // the final status that came by id; guarded likewise
}

// State is what a user sees of an operation.
type State struct {
	Status Status
	Reason string
	// Installed is the inventory's, at the moment that the operation ended.
	Installed []string
}

// Create adds an operation of any kind, for the device or a child, and sends it.
// Its rows are sent as they are, each as a message.
func (c *Tenant) Create(device, kind string, rows ...string) *Operation {
	op := &Operation{tenant: c, device: device, kind: kind, rows: rows, state: State{Status: Pending}}
	c.locked(func() {
		op.number, c.operations = len(c.operations), append(c.operations, op)
		op.send()
	})
	return op
}

// Update creates a 528. The values are name, version, URL and action of each module.
func (c *Tenant) Update(values ...string) *Operation {
	return c.Create(DeviceID, SoftwareUpdate, Row(append([]string{"528", DeviceID}, values...)...))
}

// Install creates a 528 that installs modules, each written NAME[=VERSION[::TYPE]].
func (c *Tenant) Install(modules ...string) *Operation {
	var values []string
	for _, module := range modules {
		name, version, _ := strings.Cut(module, "=")
		values = append(values, name, version, " ", "install") // one space is how the tenant says no URL
	}
	return c.Update(values...)
}

// Restart creates a 510.
func (c *Tenant) Restart() *Operation { return c.Create(DeviceID, Restart, Row("510", DeviceID)) }

func (op *Operation) send() {
	for _, row := range op.rows {
		op.tenant.send("s/ds", row)
	}
	op.tenant.send(notifications, op.Notification())
}

// State returns the operation as it is now.
func (op *Operation) State() (state State) {
	op.tenant.locked(func() { state = op.state })
	return state
}

// Cancel is a user's cancelling of a pending operation. The device is not told.
func (op *Operation) Cancel() {
	op.tenant.locked(func() { op.state = State{Status: Failed, Reason: "Operation cancelled by user."} })
}

// Wait waits for the final status.
func (op *Operation) Wait() State {
	op.tenant.t.Helper()
	return op.WaitFor(Successful, Failed)
}

// WaitFor waits for one of the statuses.
func (op *Operation) WaitFor(statuses ...Status) (state State) {
	op.tenant.t.Helper()
	rig.Until(op.tenant.t, fmt.Sprintf("%.80q to be one of %v", op.rows, statuses), func() bool {
		state = op.State()
		return slices.Contains(statuses, state.Status)
	})
	return state
}

func (c *Tenant) sendPending() {
	for _, op := range c.operations {
		if op.state.Status == Pending {
			op.send()
		}
	}
}

func (c *Tenant) oldest(device, kind string, status Status) *Operation {
	for _, op := range c.operations {
		if op.device == device && op.kind == kind && op.state.Status == status {
			return op
		}
	}
	return nil
}

func (c *Tenant) setStatus(device, template string, values []string) {
	from, to, most := Executing, Successful, 1
	switch template {
	case "501":
		from, to = Pending, Executing
	case "502":
		to, most = Failed, 2
	}
	if len(values) == 0 || len(values) > most {
		c.refuse(Malformed, template, fmt.Sprintf("%d values", len(values)))
		return
	}
	kind := values[0]
	op := c.oldest(device, kind, from)
	if op == nil {
		c.refuse(Stray, template, fmt.Sprintf("No %s operation is %s", kind, from))
		return
	}
	if to == Executing && c.oldest(device, kind, Executing) != nil {
		c.breach(Overlap, "%.80q", op.rows)
	}
	op.state = State{to, padded(values, 2)[1], c.inventory.Installed()}
}
