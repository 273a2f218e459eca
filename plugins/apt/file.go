package apt

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"sm-agent/internal/durable"
	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
)

// Inspect reads a .deb.
func (p *plugin) Inspect(ctx context.Context, call plugins.Call, file string) (name, version string, err error) {
	s, err := p.open(ctx, call)
	if err != nil {
		return "", "", err
	}
	pkg, err := s.readFile(ctx, file)
	if err != nil {
		return "", "", err
	}
	return s.listName(pkg.Name, pkg.Architecture), pkg.Version, nil
}

func (s *system) readFile(ctx context.Context, file string) (*control.Package, error) {
	var stanzas control.Parser
	format := `--showformat=Package: ${Package}\nVersion: ${Version}\nArchitecture: ${Architecture}\n` +
		`Provides: ${Provides}\nReplaces: ${Replaces}\nConflicts: ${Conflicts}\n`
	if err := s.read(ctx, "dpkg-deb", []string{format, "--show", file}, stanzas.Line); err != nil {
		return nil, err
	} else if len(stanzas.Packages) != 1 {
		return nil, errors.New("it does not hold one package")
	}
	return stanzas.Packages[0], nil
}

// checkFile fails unless a change's file holds what it names, and gives the change that version.
func (s *system) checkFile(ctx context.Context, c *plugins.Change) (*control.Package, error) {
	pkg, err := s.readFile(ctx, c.File)
	if err != nil {
		return nil, fmt.Errorf("read the file of %s: %w", c.Name, err)
	}
	if err := control.CheckFile(*c, s.listName(pkg.Name, pkg.Architecture), pkg.Version); err != nil {
		return nil, err
	}
	c.Version = pkg.Version
	return pkg, s.checkRepositoryCopy(ctx, *c)
}

// addsSource reports whether a file that comes before the last change brings a list of repositories.
func (s *system) addsSource(ctx context.Context, changes []plugins.Change) (adds bool) {
	for _, c := range changes[:len(changes)-1] {
		if c.File != "" {
			_ = s.read(ctx, "dpkg-deb", []string{"--contents", c.File}, func(line []byte) error { // the file has been read before
				adds = adds || bytes.Contains(line, []byte("etc/apt/sources.list"))
				return nil
			})
		}
	}
	return adds
}

// checkRepositoryCopy fails if apt would install other bytes than the file's. apt treats
// a repository's package of the same version and size as identical, and prefers it.
func (s *system) checkRepositoryCopy(ctx context.Context, c plugins.Change) error {
	info, err := os.Stat(c.File)
	if err != nil {
		return err
	}
	available, _ := s.show(ctx, s.qualified(c.Name)) // if apt cannot read its lists, the dry run reports it
	for _, pkg := range available {
		if !control.Matches(c, pkg.Version) || pkg.Size != strconv.FormatInt(info.Size(), 10) || pkg.SHA256 == "" {
			continue
		}
		if sum, err := durable.SHA256(c.File); err != nil {
			return err
		} else if !strings.EqualFold(sum, pkg.SHA256) {
			return fmt.Errorf("a repository has another %s, which apt would install in place of the file", control.Label(c))
		}
	}
	return nil
}
