package control

import (
	"slices"
	"strings"
)

// Relations is the text of a field such as Depends: "a (>= 1) | b:any, c".
type Relations string

// Names returns every package that is named, without version or architecture.
func (r Relations) Names() []string {
	var names []string
	for _, item := range strings.FieldsFunc(string(r), func(c rune) bool { return c == ',' || c == '|' }) {
		item = strings.TrimSpace(item)
		if end := strings.IndexAny(item, " (:"); end >= 0 {
			item = item[:end]
		}
		if item != "" {
			names = append(names, item)
		}
	}
	return names
}

// Mentions reports whether r names p, or something that p provides.
func (r Relations) Mentions(p *Package) bool {
	provided := p.Provides.Names()
	return slices.ContainsFunc(r.Names(), func(name string) bool {
		return name == p.Name || slices.Contains(provided, name)
	})
}

// Set is a set of packages.
type Set map[*Package]bool

// Closure returns the roots and all in pool that they depend on, directly or
// not. When in doubt it includes a package: each alternative, provider, version and
// architecture counts.
func Closure(roots, pool []*Package) Set {
	providers := map[string][]*Package{}
	for _, p := range pool {
		for _, name := range append(p.Provides.Names(), p.Name) {
			providers[name] = append(providers[name], p)
		}
	}
	reached := Set{}
	for queue := slices.Clone(roots); len(queue) > 0; queue = queue[1:] {
		reached[queue[0]] = true
		for _, name := range queue[0].Depends.Names() {
			queue = append(queue, providers[name]...)
			delete(providers, name)
		}
	}
	return reached
}
