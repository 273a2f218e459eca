package blackbox

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"sm-agent/test/rig"
	"sm-agent/test/tenant"
)

// filling returns modules that, with a=1, make one message of size bytes. In it, each takes overhead besides its name.
func filling(size, overhead int) (modules []string) {
	for room := size - len("116") - len("a") - overhead; room > 0; {
		n := room
		if n > 1500 {
			n = 1000
		}
		modules, room = append(modules, fmt.Sprintf("m%0*d=1", n-overhead-1, len(modules))), room-n
	}
	return modules
}

func wantInventory(t *testing.T, state tenant.State, plugin *rig.Plugin) {
	t.Helper()
	modules := plugin.Installed()
	for i := range modules {
		modules[i] += "::pkg"
	}
	want(t, "the tenant's list", state.Installed, modules)
}

func TestCloudListAtTheLimit(t *testing.T) {
	t.Parallel()
	for mode, c := range map[string]struct {
		overhead    int
		whole, over string
	}{
		"auto": {len(",,1::pkg,"), "501 116 503", "501 140 503"}, // a module takes a byte less in 140
		"116":  {len(",,1::pkg,"), "501 116 503", "501 502"},
		"140":  {len(",,1,pkg,"), "501 140 503", "501 140 141 503"},
	} {
		t.Run(mode, func(t *testing.T) {
			d, plugin := withTenant(t, tenant.Direct)
			d.Front.Set("c8y-list", mode)
			d.Start()
			update := func(size int, version string) (op *tenant.Operation, templates string, longest int) {
				plugin.SetInstalled(filling(size, c.overhead)...)
				before := len(d.Received())
				op = d.Install("a=" + version)
				op.Wait()
				for _, payload := range d.Received()[before:] {
					templates, longest = templates+" "+payload[:3], max(longest, len(payload))
				}
				return op, templates[1:], longest
			}
			op, templates, longest := update(tenant.MaxPayload, "1")
			want(t, "at the limit", templates, c.whole)
			want(t, "the longest message", longest, tenant.MaxPayload)
			wantInventory(t, wantDone(t, op), plugin)

			op, templates, _ = update(tenant.MaxPayload+1, "2")
			if want(t, "a byte over it", templates, c.over); mode == "116" {
				wantFailed(t, op, strconv.Itoa(tenant.MaxPayload+1), strconv.Itoa(tenant.MaxPayload))
			} else {
				wantInventory(t, wantDone(t, op), plugin)
			}
		})
	}
}

func TestCloudHugeList(t *testing.T) {
	overEachTransport(t, func(t *testing.T, d *tenant.Device, plugin *rig.Plugin) {
		plugin.SetInstalled(rig.Numbered(5000)...)
		d.Start()
		wantInventory(t, wantDone(t, d.Install("a=1")), plugin)
		want(t, "messages of 116", d.Count("116"), 0)
	})
}

func TestCloudHugeListAs116(t *testing.T) {
	d, plugin := withTenant(t, tenant.Bridge)
	d.Front.Set("c8y-list", "116")
	plugin.SetInstalled(rig.Numbered(5000)...)
	d.Start()
	wantFailed(t, d.Install("a=1"), "Every change was made", "bytes", "c8y-list")
	wantFailed(t, d.Install("bad"), "Permission denied", "bytes")
	want(t, "lists and types", d.Count("116")+d.Count("14"), 0)
}

func TestCloudListIsSentAgainWhole(t *testing.T) {
	d, plugin := withTenant(t, tenant.Direct, tenant.WithTap)
	d.Start()
	plugin.SetInstalled(rig.Numbered(5000)...)
	silenced := d.SilenceAt("141", tenant.Unacknowledged)
	op := d.Install("a=1")
	silenced()
	d.Link.Cut()
	d.Link.Restore()
	wantInventory(t, wantDone(t, op), plugin)
}

func TestCloudListOfOddModules(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"116", "140"} {
		t.Run(mode, func(t *testing.T) {
			d, plugin := withTenant(t, tenant.Direct)
			d.Front.Set("c8y-list", mode)
			plugin.SetInstalled("bare", `a,b\=1`, `c\"d=2`, "é, ü=3")
			d.Start()
			inventory := d.Inventory()
			var names []string
			for _, software := range slices.Concat(inventory.List, inventory.Advanced) {
				names = append(names, software.Name)
			}
			want(t, "names", strings.Join(names, "|"), `bare|a,b/|c/"d|é, ü`)

			plugin.SetInstalled("last=1")
			want(t, "an empty list", wantDone(t, d.Update("last", "", "", "delete")).Installed, nil)
		})
	}
}
