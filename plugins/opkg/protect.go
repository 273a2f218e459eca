package opkg

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
	"sm-agent/proto"
)

// protected reports whether the device would not boot without the package, or could
// not be reached for a repair. Yocto marks few as Essential, so names count too.
func protected(pkg *control.Package) bool {
	switch pkg.Name {
	case plugins.AgentName, "opkg", "base-files", "busybox", "kernel", "kernel-base", "kernel-image",
		"packagegroup-core-boot", "procd", "systemd", "sysvinit":
		return true
	}
	return pkg.Essential
}

// checkSteps fails if the steps touch a held package, or may remove a protected one.
// It works from the packages' fields, since opkg's --noaction downloads every
// package and does not report every removal.
func checkSteps(steps []step, installed map[string]*control.Package, known []*control.Package) error {
	unchanged := maps.Clone(installed)
	var incoming []*control.Package
	for _, s := range steps {
		old := installed[s.Name]
		switch {
		case old != nil && old.Held():
			return fmt.Errorf("%s is on hold", s.Name)
		case s.Action == proto.Install && s.File == "" && old != nil && protected(old) && superseded(old, known, false):
			return wouldRemove(old)
		case s.Action == proto.Install && s.File == "" && old != nil && superseded(old, known, true):
			return fmt.Errorf("opkg would remove %s, and install the package that replaces it: name that one, or give a URL", s.Name)
		case s.Action == proto.Install:
			incoming = append(incoming, s.packages...)
		case protected(old) && s.Name != plugins.AgentName:
			return wouldRemove(old)
		}
		delete(unchanged, s.Name)
	}
	after := slices.AppendSeq(slices.Clone(incoming), maps.Values(unchanged))
	withDependencies := control.Closure(incoming, known)
	for _, pkg := range unchanged {
		if protected(pkg) && (replacedBy(pkg, withDependencies) || autoRemoved(pkg, withDependencies, installed, after)) {
			return wouldRemove(pkg)
		}
	}
	return nil
}

func wouldRemove(pkg *control.Package) error {
	return fmt.Errorf("this would remove %s, which the device needs", pkg.Name)
}

// replacedBy reports whether one of the incoming packages replaces pkg.
func replacedBy(pkg *control.Package, incoming control.Set) bool {
	for other := range incoming {
		if other.Name != pkg.Name && !other.Present() && other.Replaces.Mentions(pkg) {
			return true
		}
	}
	return false
}

// superseded reports whether a feed has a replacement for pkg, which opkg would
// install when it is asked for pkg. That is only certain if the two also conflict.
func superseded(pkg *control.Package, known []*control.Package, certain bool) bool {
	return slices.ContainsFunc(known, func(other *control.Package) bool {
		return other.Name != pkg.Name && !other.Present() && slices.Contains(other.Replaces.Names(), pkg.Name) &&
			(!certain || other.Conflicts.Covers(pkg) && other.Provides.Mentions(pkg))
	})
}

// autoRemoved reports whether an upgrade ends the last dependency on pkg, or its
// recommendation. opkg then removes it if it once came as a dependency, which
// "opkg status" does not show: the flag "user" is set by any upgrade by name.
func autoRemoved(pkg *control.Package, incoming control.Set, installed map[string]*control.Package, after []*control.Package) bool {
	wants := func(p *control.Package) bool {
		return p != nil && (p.Depends.Mentions(pkg) || p.Recommends.Mentions(pkg))
	}
	for next := range incoming {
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
		names[c.Name], missing = true, missing || pkg == nil || !control.Matches(c, pkg.Version)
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
		return !names[pkg.Name] && (!pkg.Present() || !protected(pkg) && !pkg.Held())
	})
	needed := map[string]bool{}
	for pkg := range control.Closure(roots, pool) {
		if installed[pkg.Name] != nil {
			needed[pkg.Name] = true
		}
	}
	return needed, nil
}
