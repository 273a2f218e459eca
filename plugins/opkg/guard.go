package opkg

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
	"sm-agent/proto"
)

// vital reports whether the device would not boot without the package, or could
// not be reached to be mended. Yocto marks few as Essential, so names count too.
func vital(pkg *control.Package) bool {
	switch pkg.Name {
	case plugins.AgentName, "opkg", "base-files", "busybox", "kernel", "kernel-base", "kernel-image",
		"packagegroup-core-boot", "procd", "systemd", "sysvinit":
		return true
	}
	return pkg.Essential
}

// guard fails if the steps touch a held package, or may take away a vital one.
// It works from the packages' fields, since opkg's --noaction downloads every
// package and does not tell of every removal.
func guard(steps []step, installed map[string]*control.Package, known []*control.Package) error {
	staying := maps.Clone(installed)
	var coming, leaving []*control.Package
	for _, s := range steps {
		old := installed[s.Name]
		switch {
		case old != nil && old.Held():
			return fmt.Errorf("%s is on hold", s.Name)
		case s.Action == proto.Install && s.File == "" && old != nil && vital(old) && superseded(old, known):
			return wouldRemove(old)
		case s.Action == proto.Install:
			coming = append(coming, s.packages...)
		case vital(old) && s.Name != plugins.AgentName:
			return wouldRemove(old)
		default:
			leaving = append(leaving, old)
		}
		delete(staying, s.Name)
	}
	after := slices.AppendSeq(slices.Clone(coming), maps.Values(staying))
	for _, old := range leaving {
		// Some builds of opkg refuse this, and others remove the dependent too.
		if dependent := orphanedBy(old, after); dependent != nil {
			return fmt.Errorf("cannot remove %s: %s depends on it", old.Name, dependent.Name)
		}
	}
	arriving := control.Closure(coming, known)
	for _, pkg := range staying {
		if vital(pkg) && (displaced(pkg, arriving) || dropped(pkg, arriving, installed, after)) {
			return wouldRemove(pkg)
		}
	}
	return nil
}

func wouldRemove(pkg *control.Package) error {
	return fmt.Errorf("this would remove %s, which the device needs", pkg.Name)
}

// orphanedBy returns a package in after with a dependency that only gone met.
func orphanedBy(gone *control.Package, after []*control.Package) *control.Package {
	for _, pkg := range after {
		for group := range strings.SplitSeq(string(pkg.Depends), ",") {
			if choices := control.Relations(group); choices.Mentions(gone) && !slices.ContainsFunc(after, choices.Mentions) {
				return pkg
			}
		}
	}
	return nil
}

// displaced reports whether one of the arriving packages replaces pkg.
func displaced(pkg *control.Package, arriving control.Set) bool {
	for other := range arriving {
		if other.Name != pkg.Name && !other.Present() && other.Replaces.Mentions(pkg) {
			return true
		}
	}
	return false
}

// superseded reports whether a feed has a replacement for pkg, which opkg would
// install when it is asked for pkg.
func superseded(pkg *control.Package, known []*control.Package) bool {
	return slices.ContainsFunc(known, func(other *control.Package) bool {
		return other.Name != pkg.Name && !other.Present() && slices.Contains(other.Replaces.Names(), pkg.Name)
	})
}

// dropped reports whether an upgrade ends the last dependency on pkg, or its
// recommendation. opkg then removes it if it once came as a dependency, which
// "opkg status" does not show: the flag "user" is set by any upgrade by name.
func dropped(pkg *control.Package, arriving control.Set, installed map[string]*control.Package, after []*control.Package) bool {
	wants := func(p *control.Package) bool {
		return p != nil && (p.Depends.Mentions(pkg) || p.Recommends.Mentions(pkg))
	}
	for next := range arriving {
		holds := func(other *control.Package) bool { return other.Name != next.Name && other.Depends.Mentions(pkg) }
		if !pkg.Essential && wants(installed[next.Name]) && !wants(next) && !slices.ContainsFunc(after, holds) {
			return true
		}
	}
	return false
}

func (p *plugin) Needed(ctx context.Context, call plugins.Call, wanted []plugins.Change) (map[string]bool, error) {
	installed, err := p.installed(ctx, call)
	if err != nil {
		return nil, err
	}
	pool := slices.Collect(maps.Values(installed))
	names := map[string]bool{}
	missing := false
	for _, c := range wanted {
		pkg := installed[c.Name]
		names[c.Name], missing = true, missing || pkg == nil || !control.Fits(c, pkg.Version)
	}
	if missing {
		p.update(ctx, call)
		known, err := p.stanzas(ctx, call, "info")
		if err != nil {
			return nil, err
		}
		pool = append(pool, known...)
	}
	roots := slices.DeleteFunc(slices.Clone(pool), func(pkg *control.Package) bool {
		return !names[pkg.Name] && (!pkg.Present() || !vital(pkg) && !pkg.Held())
	})
	needed := map[string]bool{}
	for pkg := range control.Closure(roots, pool) {
		if installed[pkg.Name] != nil {
			needed[pkg.Name] = true
		}
	}
	return needed, nil
}
