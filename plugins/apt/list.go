package apt

import (
	"bytes"
	"context"
	"io"
	"slices"
	"strings"

	"sm-agent/internal/proc"
	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
)

const (
	// nameSigns are what dpkg accepts in a name, beside letters and digits. Debian's policy is stricter.
	nameSigns    = "+-._"
	listFormat   = `${db:Status-Status}\t${Version}\t${Package}:${Architecture}\n`
	stanzaFormat = `Package: ${Package}\nVersion: ${Version}\nArchitecture: ${Architecture}\nStatus: ${Status}\n` +
		`Priority: ${Priority}\nEssential: ${Essential}\nProtected: ${Protected}\nImportant: ${Important}\n` +
		`Depends: ${Depends}\nPre-Depends: ${Pre-Depends}\nProvides: ${Provides}\n\n`
)

func (p *plugin) List(ctx context.Context, call plugins.Call, add func(name, version []byte) error) error {
	s, err := p.open(ctx, call)
	if err != nil {
		return err
	}
	return s.query(ctx, func(line []byte) error {
		state, rest, _ := bytes.Cut(line, []byte{'\t'})
		if !configured(string(state)) {
			return nil
		}
		version, name, _ := bytes.Cut(rest, []byte{'\t'})
		if bare, arch, _ := bytes.Cut(name, []byte{':'}); !p.foreign(string(arch)) {
			name = bare
		}
		return add(name, version)
	}, "--show", "--showformat="+listFormat)
}

// configured reports whether a package in this state is fully installed.
func configured(state string) bool {
	return state == "installed" || state == "triggers-pending" || state == "triggers-awaited"
}

// unfinished reports whether dpkg has begun to install or remove a package, and has not got to the end.
func unfinished(pkg *control.Package) bool { return pkg != nil && !configured(pkg.State) }

func (p *plugin) foreign(arch string) bool {
	return arch != p.native && arch != "all" && arch != ""
}

// listName is a package's name as List gives it, and as apt prints it.
func (p *plugin) listName(name, arch string) string {
	if p.foreign(arch) {
		return name + ":" + arch
	}
	return name
}

// exactName checks a name from a request, and returns it as List would.
func (p *plugin) exactName(request string) (string, bool) {
	name, arch, qualified := strings.Cut(strings.ToLower(request), ":") // as dpkg does
	valid := control.Word(name, nameSigns) && (!qualified || control.Word(arch, "-") && !strings.HasSuffix(arch, "-"))
	return p.listName(name, arch), valid
}

func (p *plugin) ListName(ctx context.Context, name string) string {
	if p.native == "" {
		_, _ = p.open(ctx, plugins.Call{Log: io.Discard}) // List reports the error
	}
	name, _ = p.exactName(name)
	return name
}

func (*plugin) SameVersion(a, b string) bool { return control.SameVersion(a, b) }

// qualified adds the architecture, so that apt cannot read the end of a name
// such as g++ as a command, or choose a package of another architecture.
func (p *plugin) qualified(name string) string {
	if strings.Contains(name, ":") {
		return name
	}
	return name + ":" + p.native
}

func (s *system) query(ctx context.Context, line func([]byte) error, args ...string) error {
	return s.read(ctx, "dpkg-query", append([]string{"--admindir=" + s.root + adminDir}, args...), line)
}

// installed returns the packages that are present, in whatever state, by name.
func (s *system) installed(ctx context.Context) (map[string]*control.Package, error) {
	var stanzas control.Parser
	err := s.query(ctx, stanzas.Line, "--show", "--showformat="+stanzaFormat)
	packages := map[string]*control.Package{}
	for _, pkg := range stanzas.Packages {
		if pkg.Present() {
			packages[s.listName(pkg.Name, pkg.Architecture)] = pkg
		}
	}
	return packages, err
}

// show returns every version that apt knows of the named packages.
func (s *system) show(ctx context.Context, names ...string) ([]*control.Package, error) {
	var stanzas control.Parser
	err := s.read(ctx, "apt-cache", slices.Concat(s.aptOptions, []string{"show"}, names), stanzas.Line)
	if proc.ExitCode(err) == aptFailure && strings.Contains(err.Error(), "No packages found") {
		err = nil
	}
	return stanzas.Packages, err
}
