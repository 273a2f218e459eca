package control

import (
	"slices"
	"strings"
)

// Relation is one item of a field such as Depends. Operator and Version may be empty.
type Relation struct {
	Name, Operator, Version string
}

// Groups returns the items, as groups of alternatives.
func (r Relations) Groups() (groups [][]Relation) {
	for text := range strings.SplitSeq(string(r), ",") {
		var group []Relation
		for item := range strings.SplitSeq(text, "|") {
			names := Relations(item).Names()
			if len(names) == 0 {
				continue
			}
			_, constraint, _ := strings.Cut(item, "(")
			constraint = strings.Trim(constraint, " )")
			version := strings.TrimLeft(constraint, "<=>")
			group = append(group, Relation{names[0], constraint[:len(constraint)-len(version)], strings.TrimSpace(version)})
		}
		if group != nil {
			groups = append(groups, group)
		}
	}
	return groups
}

// MetBy reports whether p has the name and such a version, or provides the name.
func (r Relation) MetBy(p *Package) bool {
	if p.Name != r.Name {
		return strings.Contains(string(p.Provides), r.Name) && slices.Contains(p.Provides.Names(), r.Name)
	}
	order := CompareVersions(p.Version, r.Version)
	switch r.Operator {
	case "<<":
		return order < 0
	case "<=", "<":
		return order <= 0
	case "=":
		return order == 0
	case ">=", ">":
		return order >= 0
	case ">>":
		return order > 0
	}
	return true
}

// Covers reports whether p meets one of the items. One with a version is not about providers.
func (r Relations) Covers(p *Package) bool {
	return slices.ContainsFunc(slices.Concat(r.Groups()...), func(item Relation) bool {
		return item.MetBy(p) && (item.Operator == "" || item.Name == p.Name)
	})
}

// Supersedes reports whether p takes the place of the whole of old. Replaces alone, for
// some versions, only says that p has taken over a few of its files.
func (p *Package) Supersedes(old *Package) bool {
	whole := p.Conflicts.Covers(old) || p.Provides.Mentions(old)
	return p.Name != old.Name && slices.ContainsFunc(slices.Concat(p.Replaces.Groups()...), func(item Relation) bool {
		return item.MetBy(old) && (whole || item.Operator == "")
	})
}
