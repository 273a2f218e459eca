// Package apt is the built-in plugin for Debian packages. It drives apt-get
// and dpkg, on this system or on another root.
package apt

import (
	"context"
	"fmt"
	"os/exec"

	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
)

type plugin struct {
	// root is empty for this system.
	root string
	// native is dpkg's own architecture, once it is known.
	native string
	// updateErr is why the package lists could not be refreshed.
	updateErr error
	// changed is set once the current operation has changed a package.
	changed bool
}

var (
	_ plugins.Batcher   = (*plugin)(nil)
	_ plugins.Protector = (*plugin)(nil)
)

// New returns the plugin for the system in root; "/" or "" is this system.
func New(root string) plugins.Plugin {
	return &plugin{root: control.OtherRoot(root)}
}

// Present reports whether the programs that the plugin runs are on PATH.
func Present() bool {
	for _, program := range []string{"apt-get", "apt-cache", "dpkg", "dpkg-deb", "dpkg-query"} {
		if _, err := exec.LookPath(program); err != nil {
			return false
		}
	}
	return true
}

func (*plugin) Type() string { return "apt" }

// Prepare refreshes the lists and repairs an interrupted run. Either may fail:
// the request can be the local file or the removal that fixes the device.
func (p *plugin) Prepare(ctx context.Context, call plugins.Call) error {
	p.changed = false
	s, err := p.openToChange(ctx, call)
	if err != nil {
		return err
	}
	s.update(ctx)
	if err := s.repair(ctx); err != nil {
		fmt.Fprintf(call.Log, "the repair is incomplete: %v\n", err)
	}
	return context.Cause(ctx)
}

func (p *plugin) Apply(ctx context.Context, call plugins.Call, change plugins.Change) error {
	return p.ApplyAll(ctx, call, []plugins.Change{change})
}

func (p *plugin) ApplyAll(ctx context.Context, call plugins.Call, changes []plugins.Change) error {
	s, err := p.openToChange(ctx, call)
	if err != nil {
		return err
	}
	return s.apply(ctx, changes)
}

// Finalize removes the dependencies that nothing needs any more.
func (p *plugin) Finalize(ctx context.Context, call plugins.Call) error {
	if call.Exact || !p.changed {
		return nil
	}
	p.changed = false
	s, err := p.openToChange(ctx, call)
	if err != nil {
		return err
	}
	return s.autoremove(ctx)
}
