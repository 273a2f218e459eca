package tenant

import (
	"cmp"
	"slices"
	"strings"
)

// Inventory is what the tenant knows of the device.
type Inventory struct {
	Name, Type string
	// Operations and Types are those that it supports.
	Operations, Types []string
	// List is set by 116. Advanced is set by 140 and 141, and is kept apart.
	List, Advanced []Software

	latestAdvanced bool
}

// Software is one entry of a list.
type Software struct{ Name, Version, Type, URL string }

// Installed returns the list that was sent last, each entry as NAME=VERSION::TYPE.
func (i Inventory) Installed() (modules []string) {
	list := i.List
	if i.latestAdvanced {
		list = i.Advanced
	}
	for _, s := range list {
		text := s.Name + "=" + s.Version
		if s.Type != "" {
			text += "::" + s.Type
		}
		modules = append(modules, text)
	}
	return modules
}

// Offers reports whether the dialog for installs would show software of a type, which may be empty.
func (i Inventory) Offers(typ string) bool { return len(i.Types) == 0 || slices.Contains(i.Types, typ) }

// Inventory returns the device as it is now.
func (c *Tenant) Inventory() (inventory Inventory) {
	c.locked(func() { inventory = c.inventory })
	return inventory
}

// Register creates the device, as is done when a bridge is set up.
func (c *Tenant) Register(name, typ string) {
	c.locked(func() { c.inventory.Name, c.inventory.Type, c.registered = name, typ, true })
}

func (c *Tenant) apply(device, payload string) {
	rows, err := readRows(payload)
	if err != nil {
		c.refuse(Malformed, "", err.Error())
	}
	for _, row := range rows {
		template, values := row[0], row[1:]
		if c.inventory.Name == "" && template != "100" {
			c.breach(Unregistered, "%s", template)
			c.create(nil)
		}
		switch {
		case template == "501", template == "502", template == "503":
			c.setStatus(device, template, values)
		case template == "504", template == "505", template == "506":
			c.setStatusByID(device, template, values)
		case device != DeviceID:
			c.refuse(Malformed, template, "Not for a child device")
		case template == "100" && len(values) <= 2:
			c.create(values)
		case template == "114":
			c.inventory.Operations = c.names(template, values)
		case template == "143":
			c.inventory.Types = c.names(template, values)
		case template == "116", template == "140", template == "141":
			c.setList(template, values)
		case template == "500" && len(values) == 0:
			c.sendPending()
		default:
			c.refuse(Malformed, template, "No template for this message id")
		}
	}
}

// refuse answers on s/e. Devices must not act on that, so the codes matter little.
func (c *Tenant) refuse(rule Rule, template, why string) {
	c.breach(rule, "%s: %s", template, why)
	code := "41"
	if rule == Malformed {
		code = "40"
	}
	c.send("s/e", Row(code, template, why))
}

// padded supplies the empty values that may be left off the end of a row.
func padded(values []string, n int) []string {
	return append(slices.Clone(values), make([]string, max(0, n-len(values)))...)
}

func (c *Tenant) create(values []string) {
	if c.inventory.Name != "" {
		c.send("s/e", "41,100,Device already existing")
		return
	}
	values = padded(values, 2)
	c.inventory.Name, c.inventory.Type = cmp.Or(values[0], "MQTT Device "+DeviceID), cmp.Or(values[1], "c8y_MQTTDevice")
}

func (c *Tenant) names(template string, values []string) []string {
	if len(slices.Compact(slices.Sorted(slices.Values(values)))) < len(values) {
		c.refuse(Malformed, template, "A name is given twice")
	}
	return slices.DeleteFunc(values, func(name string) bool { return name == "" })
}

func (c *Tenant) setList(template string, values []string) {
	if strings.Join(values, "") == "" {
		values = nil
	}
	var list []Software
	if template == "116" {
		for v := range slices.Chunk(values, 3) {
			v = padded(v, 3)
			list = append(list, Software{Name: v[0], Version: v[1], URL: v[2]})
		}
		c.inventory.List, c.inventory.latestAdvanced = list, false
		return
	}
	if template == "141" {
		list = slices.Clone(c.inventory.Advanced)
	}
	for v := range slices.Chunk(values, 4) {
		if v = padded(v, 4); v[0] == "" || v[1] == "" {
			c.refuse(Malformed, template, "Name and version are mandatory: "+strings.Join(v, ","))
			return
		}
		list = append(list, Software{v[0], v[1], v[2], v[3]})
	}
	c.inventory.Advanced, c.inventory.latestAdvanced = list, true
}
