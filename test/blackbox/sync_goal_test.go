package blackbox

import (
	"testing"

	"sm-agent/test/rig"
)

// overSyncFronts runs a test with a pruning sync to new=1, on each front that has one.
func overSyncFronts(t *testing.T, test func(t *testing.T, m *multiFront, sync func() rig.Response)) {
	t.Parallel()
	request := `{"id":1,"prune":true,"softwareList":` + rig.Groups{rig.Modules("pkg", "new=1")}.JSON() + `}`
	for _, front := range []string{"tedge", "socket"} {
		t.Run(front, func(t *testing.T) {
			m := newMultiFront(t, front)
			test(t, m, func() rig.Response {
				if m.start(); front == "socket" {
					return rig.Decode[struct{ Result rig.Response }](t, wantAnswer(t, m.agent, "POST sync?wait", request, 200)).Result
				}
				m.tedge.Send(rig.Sync, request)
				return m.tedge.Final(rig.Sync, 1)
			})
		})
	}
}

func TestSyncWithOneInstallAndTheMostRemovals(t *testing.T) {
	overSyncFronts(t, func(t *testing.T, m *multiFront, sync func() rig.Response) {
		m.plugin.SetInstalled(rig.Numbered(10_000)...)
		m.plugin.On("update-list", `awk -F'\t' 'NR == FNR { has[$1] = $2; next } $1 == "install" { has[$2] = $3 } $1 == "remove" { delete has[$2] }
			END { for (name in has) print name "\t" has[name] }' "$home/installed" - >"$home/next" && exec mv "$home/next" "$home/installed"`)
		wantSuccess(t, sync(), "pkg: new=1")
	})
}

func TestSyncOfAPluginWithOneSlot(t *testing.T) {
	overSyncFronts(t, func(t *testing.T, m *multiFront, sync func() rig.Response) {
		m.plugin.SetInstalled("old=1")
		m.plugin.On("install", `: >"$home/installed"`)
		m.plugin.On("remove", `: >"$home/installed"`)
		wantSuccess(t, sync(), "pkg: new=1")
		want(t, "removals", m.agent.CountCalls("pkg remove"), 0)
	})
}

func TestSyncThatMissesItsGoalHasFailed(t *testing.T) {
	overSyncFronts(t, func(t *testing.T, m *multiFront, sync func() rig.Response) {
		m.plugin.SetInstalled("old=1")
		m.plugin.On("install", "exit 0")
		m.plugin.On("remove", "exit 0")
		r := sync()
		wantFailure(t, r, "not the goal")
		wantText(t, "the failures", r.Failures.String(), "install new=1", "remove old=1")
		want(t, "the list", r.List.String(), "pkg: old=1")
	})
}
