package blackbox

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

// sync asks for a sync. options is empty, or members that each end in a comma.
func sync(d *rig.Device, id int, options string, groups ...rig.Group) rig.Response {
	return d.Ask(rig.Sync, id, fmt.Sprintf(`{"id":%d,%s"softwareList":%s}`, id, options, rig.Groups(groups).JSON()))
}

// changes returns groups as Groups.String does, but sorted, since a sync chooses the order.
func changes(groups rig.Groups) string {
	for _, group := range groups {
		slices.SortFunc(group.Modules, func(a, b rig.Module) int { return strings.Compare(a.Name, b.Name) })
	}
	return groups.String()
}

func TestSyncChangesOnlyWhatDiffers(t *testing.T) {
	d, plugin := prepared(t)
	plugin.SetInstalled("same=1", "any=5", "extra=1", "old=1")
	d.Start()
	wanted := rig.Modules("pkg", "same=1", "any", "old=2", "new=1")
	wantSuccess(t, sync(d, 1, "", wanted), "pkg: same=1, any=5, extra=1, old=2, new=1")
	want(t, "statuses", d.Statuses(rig.Sync, 1), "executing successful")
	wantSuccess(t, sync(d, 2, "", wanted), "pkg: same=1, any=5, extra=1, old=2, new=1")
	want(t, "installs", d.Agent.CountCalls("pkg install"), 2)
}

func TestPruneSparesOtherTypesAndTheAgent(t *testing.T) {
	d, plugin := prepared(t)
	plugin.SetInstalled("keep=1", "extra=1", "sm-agent=1")
	d.Agent.Plugin("other", "b=1")
	d.Start()
	wantSuccess(t, sync(d, 1, `"prune":true,`, rig.Modules("pkg", "keep=1")), "other: b=1; pkg: keep=1, sm-agent=1")
	wantSuccess(t, sync(d, 2, `"prune":true,`, rig.Modules("pkg")), "other: b=1; pkg: sm-agent=1")
}

func TestPruneWithATypeNamedTwice(t *testing.T) {
	d, plugin := prepared(t)
	plugin.SetInstalled("a=1", "b=1", "c=1")
	d.Start()
	wantSuccess(t, sync(d, 1, `"prune":true,`, rig.Modules("pkg", "a=1"), rig.Modules("default", "b=1")), "pkg: a=1, b=1")
}

func TestDryRun(t *testing.T) {
	d, _ := started(t)
	r := sync(d, 1, `"prune":true,"dryRun":true,`, rig.Modules("pkg", "a=2"))
	wantSuccess(t, r, "pkg: base=1")
	want(t, "plan", changes(r.Plan), "pkg: install a=2, remove base=1")

	r = sync(d, 2, `"dryRun":true,`, rig.Modules("pkg", "base=1"))
	wantJSON(t, r.Text, `{"id":2,"status":"successful","plan":[],"currentSoftwareList":[{"type":"pkg","modules":[{"name":"base","version":"1"}]}]}`)
	wantCalls(t, d.Agent)
}

func TestFailedSyncIsShapedLikeAnUpdate(t *testing.T) {
	d, plugin := started(t)
	plugin.On("install", "echo refused >&2; exit 2")
	r := sync(d, 1, "", rig.Modules("pkg", "a=1", "b=1"))
	wantFailure(t, r)
	want(t, "failures", r.Failures.String(), "pkg: install a=1 (refused), install b=1 (Skipped)")
	want(t, "list", r.List.String(), "pkg: base=1")
}

func TestSyncWithoutAListChangesNothing(t *testing.T) {
	d, plugin := started(t)
	plugin.On("list", "echo half; exit 2")
	wantFailure(t, sync(d, 1, `"prune":true,`, rig.Modules("pkg", "a=1")))
	wantCalls(t, d.Agent)
}

func TestSystemPackagesAreNotPrunedBlindly(t *testing.T) {
	d, _ := prepared(t)
	d.Agent.Plugin("apk", "busybox=1")
	d.Start()
	wantFailure(t, d.Ask(rig.Sync, 1, `{"id":1,"prune":true,"softwareList":[{"type":"apk","modules":[]}]}`), "essential")
	wantCalls(t, d.Agent)
}
