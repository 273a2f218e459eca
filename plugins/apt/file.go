package apt

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"

	"sm-agent/internal/durable"
	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
)

// checkFile fails unless a change's file holds what it names, and gives the change that version.
func (s *system) checkFile(ctx context.Context, c *plugins.Change) error {
	var stanzas control.Parser
	format := `--showformat=Package: ${Package}\nVersion: ${Version}\nArchitecture: ${Architecture}\n`
	if err := s.read(ctx, "dpkg-deb", []string{format, "--show", c.File}, stanzas.Line); err != nil {
		return fmt.Errorf("read the file of %s: %w", c.Name, err)
	}
	if len(stanzas.Packages) != 1 {
		return fmt.Errorf("the file of %s does not hold one package", c.Name)
	}
	pkg := stanzas.Packages[0]
	if err := control.CheckFile(*c, s.listName(pkg.Name, pkg.Architecture), pkg.Version); err != nil {
		return err
	}
	c.Version = pkg.Version
	return s.checkRepositoryCopy(ctx, *c)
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
		if pkg.Version != c.Version || pkg.Size != strconv.FormatInt(info.Size(), 10) || pkg.SHA256 == "" {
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
