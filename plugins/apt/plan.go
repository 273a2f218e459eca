package apt

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"sm-agent/internal/proc"
	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
	"sm-agent/proto"
)

// plan is what apt-get would do.
type plan struct {
	installs map[string]string // name to version
	// unpacks holds those of the installs that are not only to be configured.
	unpacks map[string]bool
	removes []string
}

// dryRun asks apt-get what it would do with these arguments.
func (s *system) dryRun(ctx context.Context, args []string) (plan, error) {
	p := plan{installs: map[string]string{}, unpacks: map[string]bool{}}
	var output errorLines
	err := s.read(ctx, "apt-get", slices.Concat(s.aptOptions, []string{"--simulate"}, args), func(line []byte) error {
		// Such as "Inst name [old] (new origin [arch])" or "Remv name [old]".
		verb, rest, _ := strings.Cut(string(line), " ")
		name, rest, _ := strings.Cut(rest, " ")
		switch verb {
		case "Inst", "Conf":
			_, rest, _ = strings.Cut(rest, "(")
			if p.installs[name], _, _ = strings.Cut(rest, " "); verb == "Inst" {
				p.unpacks[name] = true
			}
		case "Remv", "Purg":
			p.removes = append(p.removes, name)
		}
		output.line(line)
		return nil
	})
	if exit, ok := errors.AsType[*proc.ExitError](err); ok {
		for line := range strings.Lines(exit.Output) {
			if strings.HasPrefix(line, "E: ") {
				output.add(line)
			}
		}
	}
	return p, output.explain(err)
}

// checkExact fails unless the plan installs each package with exactly its name and
// version. apt would accept a provider, or read 1.0+ as 1.0.
func (p plan) checkExact(changes []plugins.Change, installed map[string]*control.Package) error {
	for _, c := range changes {
		version, ok := p.installs[c.Name]
		if old := installed[c.Name]; !ok && old != nil && !slices.Contains(p.removes, c.Name) {
			version, ok = old.Version, true
		}
		if c.Action == proto.Install && (!ok || !control.Matches(c, version)) {
			return fmt.Errorf("apt has no package that is exactly %s", control.Label(c))
		}
	}
	return nil
}

// checkVital fails if the plan removes a protected package. Only the agent's own may go,
// and only if a change names it.
func (s *system) checkVital(ctx context.Context, p plan, changes []plugins.Change, installed map[string]*control.Package) error {
	if len(p.removes) == 0 {
		return nil
	}
	protected, err := s.protected(ctx, installed)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(changes, func(c plugins.Change) bool { return c.Name == plugins.AgentName && c.Action == proto.Remove }) {
		delete(protected, plugins.AgentName)
	}
	for _, name := range p.removes {
		if _, back := p.installs[name]; protected[name] && !back {
			return fmt.Errorf("this would remove %s, which the device needs", name)
		}
	}
	return nil
}

// checkRemovals fails if the plan removes a package that the operation does not name for removal,
// unless it depends on one that is named, or an incoming package replaces it.
func (s *system) checkRemovals(ctx context.Context, t *transaction) error {
	var named, unnamed []*control.Package
	for _, name := range t.plan.removes {
		switch pkg := t.installed[name]; {
		case pkg == nil, t.plan.unpacks[name], halfRemoved(pkg):
		case s.named[name] == proto.Remove:
			named = append(named, pkg)
		default:
			unnamed = append(unnamed, pkg)
		}
	}
	for i := 0; i < len(named); i++ {
		unnamed = slices.DeleteFunc(unnamed, func(pkg *control.Package) bool {
			depends := pkg.Depends.Mentions(named[i])
			if depends {
				named = append(named, pkg)
			}
			return depends
		})
	}
	if len(unnamed) == 0 || s.call.Allow.Removals {
		return nil
	}
	incoming, err := s.incoming(ctx, t)
	if err != nil {
		return err
	}
	var names []string
	for _, old := range unnamed {
		if !slices.ContainsFunc(incoming, func(pkg *control.Package) bool { return pkg.Supersedes(old) }) {
			names = append(names, s.listName(old.Name, old.Architecture))
		}
	}
	if names == nil {
		return nil
	}
	return control.Unnamed(names)
}

// incoming returns the packages that a transaction unpacks.
func (s *system) incoming(ctx context.Context, t *transaction) (packages []*control.Package, err error) {
	var versions []string
	for name := range t.plan.unpacks {
		if t.files[name] == nil {
			versions = append(versions, s.qualified(name)+"="+t.plan.installs[name])
		}
	}
	if versions != nil {
		packages, err = s.show(ctx, versions...)
	}
	return slices.AppendSeq(packages, maps.Values(t.files)), err
}
