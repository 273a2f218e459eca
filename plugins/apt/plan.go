package apt

import (
	"context"
	"errors"
	"fmt"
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
	removes  []string
}

// dryRun asks apt-get what it would do with these arguments.
func (s *system) dryRun(ctx context.Context, args []string) (plan, error) {
	p := plan{installs: map[string]string{}}
	var output errorLines
	err := s.read(ctx, "apt-get", slices.Concat(s.aptOptions, []string{"--simulate"}, args), func(line []byte) error {
		// Such as "Inst name [old] (new origin [arch])" or "Remv name [old]".
		verb, rest, _ := strings.Cut(string(line), " ")
		name, rest, _ := strings.Cut(rest, " ")
		switch verb {
		case "Inst", "Conf":
			_, rest, _ = strings.Cut(rest, "(")
			p.installs[name], _, _ = strings.Cut(rest, " ")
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

// checkRemovals fails if the plan removes a protected package. Only the agent's own may go,
// and only if a change names it.
func (s *system) checkRemovals(ctx context.Context, p plan, changes []plugins.Change, installed map[string]*control.Package) error {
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
