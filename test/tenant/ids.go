package tenant

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// notifications is where each operation is sent as JSON, beside its rows on s/ds.
const notifications = "devicecontrol/notifications"

// ID returns the operation's id.
func (op *Operation) ID() string { return strconv.Itoa(9998 + op.number) }

// Notification returns the operation as JSON, which begins with its agentId.
func (op *Operation) Notification() string {
	var fragment any = struct{}{}
	if rows, _ := readRows(strings.Join(op.rows, "\n")); op.kind == SoftwareUpdate && len(rows) > 0 && len(rows[len(rows)-1]) > 1 {
		row, keys := rows[len(rows)-1], []string{"name", "version", "url", "action"}
		if row[0] == "529" {
			keys = slices.Insert(keys, 2, "softwareType")
		}
		var modules []map[string]string
		for values := range slices.Chunk(row[2:], len(keys)) {
			module := map[string]string{"id": "77"} // the software's own
			for i, value := range values {
				module[keys[i]] = value
			}
			modules = append(modules, module)
		}
		fragment = modules
	}
	text, _ := json.Marshal(map[string]any{ // all of it encodes
		"agentId": "1", "deviceId": "1", "id": op.ID(), "status": Pending, op.kind: fragment,
		"creationTime":   time.Unix(1e9+int64(op.number), 0).UTC().Format("2006-01-02T15:04:05.000Z"),
		"delivery":       map[string]any{"status": Pending, "log": []string{}},
		"externalSource": map[string]string{"externalId": op.device, "type": "c8y_Serial"},
	})
	return string(text)
}

// NotifyAgain sends the operation's JSON, whatever its status, as a slow link would.
func (op *Operation) NotifyAgain() {
	op.tenant.locked(func() { op.tenant.send(notifications, op.Notification()) })
}

// setStatusByID takes any status, as the tenant does. An outcome that changes is a breach, and so is one with no 504 before it.
func (c *Tenant) setStatusByID(device, template string, values []string) {
	to, most := map[string]Status{"504": Executing, "505": Failed, "506": Successful}[template], 1
	if to == Failed {
		most = 2
	}
	if len(values) == 0 || len(values) > most {
		c.refuse(Malformed, template, fmt.Sprintf("%d values", len(values)))
		return
	}
	i := slices.IndexFunc(c.operations, func(op *Operation) bool { return op.ID() == values[0] && op.device == device })
	if i < 0 {
		c.refuse(Stray, template, "The device has no operation "+values[0])
		return
	}
	op := c.operations[i]
	if op.outcome != "" && to != Executing && to != op.outcome || op.state.Status == Pending && to != Executing {
		c.breach(Stray, "%s for %s, which is %s", template, op.ID(), op.state.Status)
	}
	if op.state = (State{to, padded(values, 2)[1], c.inventory.Installed()}); to != Executing {
		op.outcome = to
	}
}
