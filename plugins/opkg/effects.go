package opkg

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"slices"

	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
	"sm-agent/proto"
)

// forecast is what a list of steps will do, as far as the packages' fields tell. Some builds of
// opkg remove a package whose dependency goes, and others leave it broken.
type forecast struct {
	installed, after map[string]*control.Package
	known            []*control.Package
	incoming         control.Set
	// upgrades are the dependents that need a new version to stay installed.
	upgrades []step
	// lost are the packages that cannot stay, each with the package whose removal is the cause, or nil.
	lost map[*control.Package]*control.Package
}

func newest(packages []*control.Package, fits func(*control.Package) bool) (best *control.Package) {
	for _, pkg := range packages {
		if fits(pkg) && (best == nil || control.CompareVersions(pkg.Version, best.Version) > 0) {
			best = pkg
		}
	}
	return best
}

// meeting returns a package in set that meets one of the alternatives.
func meeting(alternatives []control.Relation, set map[string]*control.Package) *control.Package {
	for _, item := range alternatives {
		if pkg := set[item.Name]; pkg != nil && item.MetBy(pkg) {
			return pkg
		}
		for _, pkg := range set {
			if item.MetBy(pkg) {
				return pkg
			}
		}
	}
	return nil
}

func lacksDependency(pkg *control.Package, set map[string]*control.Package) bool {
	return slices.ContainsFunc(pkg.Depends.Groups(), func(alternatives []control.Relation) bool { return meeting(alternatives, set) == nil })
}

func newForecast(steps []step, installed map[string]*control.Package, known []*control.Package) *forecast {
	f := &forecast{
		installed: installed, after: maps.Clone(installed), known: known,
		incoming: control.Set{}, lost: map[*control.Package]*control.Package{},
	}
	var named []*control.Package
	for _, s := range steps {
		if delete(f.after, s.Name); s.Action == proto.Install {
			f.after[s.Name] = newest(s.packages, func(*control.Package) bool { return true })
			named = append(named, f.after[s.Name])
		}
	}
	for _, pkg := range named {
		f.add(pkg)
	}
	for f.settleDependent() {
	}
	return f
}

// add takes in a package with the dependencies that it lacks, and drops what it conflicts with.
func (f *forecast) add(pkg *control.Package) {
	f.after[pkg.Name], f.incoming[pkg] = pkg, true
	for name, other := range f.after {
		if other == f.installed[name] && name != pkg.Name && (pkg.Conflicts.Covers(other) || other.Conflicts.Covers(pkg)) {
			if delete(f.after, name); !pkg.Replaces.Covers(other) {
				f.lost[other] = nil
			}
		}
	}
	for _, alternatives := range pkg.Depends.Groups() {
		for _, item := range alternatives {
			if meeting(alternatives, f.after) != nil {
				break
			} else if next := newest(f.known, item.MetBy); next != nil && !next.Present() && !f.incoming[next] {
				f.add(next)
			}
		}
	}
}

// settleDependent finds an installed package that loses a dependency, and upgrades or drops it. It reports whether there was one.
func (f *forecast) settleDependent() bool {
	for _, name := range slices.Sorted(maps.Keys(f.after)) {
		pkg := f.after[name]
		for _, alternatives := range pkg.Depends.Groups() {
			if pkg != f.installed[name] || meeting(alternatives, f.after) != nil {
				continue
			}
			old := meeting(alternatives, f.installed)
			if old == nil { // it was broken before
				continue
			}
			next := newest(f.known, func(next *control.Package) bool {
				return next.Name == name && control.CompareVersions(next.Version, pkg.Version) > 0 && !lacksDependency(next, f.after)
			})
			switch {
			case f.after[old.Name] == nil:
				f.lost[pkg] = old
			case next == nil || pkg.Held():
				f.lost[pkg] = nil
			default:
				change := plugins.Change{Action: proto.Install, Name: name, Version: next.Version}
				f.upgrades = append(f.upgrades, step{Change: change, packages: []*control.Package{next}, onlyVersion: true})
				f.add(next)
				return true
			}
			delete(f.after, name)
			return true
		}
	}
	return false
}

// widen returns the steps with the removals and upgrades that they make necessary. It fails if
// a package would go that the operation neither names nor replaces, unless that is allowed.
func (p *plugin) widen(call plugins.Call, steps []step, installed map[string]*control.Package, known []*control.Package) ([]step, error) {
	f := newForecast(steps, installed, known)
	mayGo := func(name string) bool {
		return call.Allow.Removals || slices.ContainsFunc(call.Changes, func(c plugins.Change) bool { return c.Name == name && c.Action == proto.Remove })
	}
	var removals []step
	var unnamed []string
	for _, name := range slices.Sorted(maps.Keys(installed)) {
		pkg := installed[name]
		switch cause, lost := f.lost[pkg]; {
		case !lost:
		case mayGo(name) && !protected(pkg):
			removals = append(removals, step{Change: plugins.Change{Action: proto.Remove, Name: name}, packages: []*control.Package{pkg}, implied: true})
		case cause != nil && slices.ContainsFunc(steps, func(s step) bool { return s.Name == cause.Name }):
			return nil, fmt.Errorf("cannot remove %s: %s depends on it", cause.Name, name)
		case protected(pkg):
			return nil, wouldRemove(pkg)
		default:
			unnamed = append(unnamed, name)
		}
	}
	// opkg refuses a version that would break a dependent, so such dependents are upgraded first.
	first := f.upgrades
	steps = slices.DeleteFunc(steps, func(s step) bool {
		pins := s.Action == proto.Install && installed[s.Name] != nil && lacksDependency(installed[s.Name], f.after)
		if pins {
			first = append(first, s)
		}
		return pins
	})
	steps = slices.Concat(removals, first, steps)
	if err := checkSteps(steps, installed, known); err != nil {
		return nil, err
	}
	after := slices.Collect(maps.Values(f.after))
	for _, name := range p.autoInstalled(installed) {
		if pkg := f.after[name]; pkg != nil && pkg == installed[name] && !mayGo(name) && autoRemoved(pkg, f.incoming, installed, after) {
			unnamed = append(unnamed, name)
		}
	}
	if unnamed != nil {
		return nil, control.Unnamed(unnamed)
	}
	return steps, nil
}

// autoInstalled returns the packages that came as dependencies. Only opkg's status file shows that, so without it all count.
func (p *plugin) autoInstalled(installed map[string]*control.Package) (names []string) {
	content, err := os.ReadFile(p.databasePath("status_file", "status"))
	if err != nil {
		return slices.Collect(maps.Keys(installed))
	}
	var parser control.Parser
	for line := range bytes.SplitSeq(content, []byte{'\n'}) {
		_ = parser.Line(line) // it does not fail
	}
	for _, pkg := range parser.Packages {
		if pkg.Auto {
			names = append(names, pkg.Name)
		}
	}
	return names
}
