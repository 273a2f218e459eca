package apt

import (
	"testing"

	"sm-agent/plugins"
)

func TestInstallRemovesOnlyWhatItNamesOrReplaces(t *testing.T) {
	t.Parallel()
	r := newRig(t, deb{Name: "controller", Version: "1", Depends: "libcore (= 1.0)"}, deb{Name: "panel", Version: "1", Depends: "controller"},
		deb{Name: "libcore", Version: "1.0"}, deb{Name: "libcore", Version: "1.1"}, deb{Name: "old", Version: "1"}, deb{Name: "spare", Version: "1"},
		deb{Name: "rival", Version: "1", Fields: table{"Conflicts": "old"}},
		deb{Name: "splitter", Version: "1", Fields: table{"Breaks": "old (<< 2)", "Replaces": "old (<< 2)"}},
		deb{Name: "heir", Version: "1", Fields: table{"Conflicts": "old", "Replaces": "old"}})
	r.apply(install("panel", ""), install("libcore", "1.0"), install("old", ""), install("spare", ""))
	r.refuse("would remove controller, panel, which the request does not name", install("libcore", "1.1"))
	r.refuse("would remove controller, panel,", install("libcore", "1.1"), remove("spare", ""))
	r.refuse("would remove old,", install("rival", ""))
	r.refuse("would remove old,", install("splitter", ""))
	r.apply(install("heir", ""))
	r.expect("controller=1 heir=1 libcore=1.0 panel=1 spare=1")
	r.apply(r.fromFile(deb{Name: "next", Version: "1", Fields: table{"Conflicts": "heir", "Replaces": "heir"}}, "next.deb"))

	// A later group names the removal, and so its dependent goes too.
	r.updateGroups("", []plugins.Change{install("libcore", "1.1")}, []plugins.Change{remove("controller", "")})
	r.expect("libcore=1.1 next=1 spare=1")
	r.apply(install("controller", ""), install("libcore", "1.0"))
	r.call.Allow.Removals = true
	r.apply(install("libcore", "1.1"))
	r.expect("libcore=1.1 next=1 spare=1")
}

func TestOnlyTheDependenciesOfARemovedPackageAreTidied(t *testing.T) {
	t.Parallel()
	r := newRig(t, deb{Name: "bundle", Version: "1", Depends: "app"}, deb{Name: "bundle", Version: "2"},
		deb{Name: "app", Version: "1", Depends: "shared"}, deb{Name: "shared", Version: "1"},
		deb{Name: "tool", Version: "1", Depends: "shared, own"}, deb{Name: "own", Version: "1"})
	r.apply(install("bundle", "1"), install("tool", ""))
	r.update("", install("bundle", "2"))
	r.update("", remove("tool", ""))
	r.expect("app=1 bundle=2 shared=1")
}
