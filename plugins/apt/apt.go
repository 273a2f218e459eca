// Package apt is the built-in plugin for Debian packages. It drives apt-get
// and dpkg, on this system or on another root.
package apt

import (
	"context"
	"fmt"
	"os/exec"
	"slices"

	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
)

type plugin struct {
	// root is empty for this system.
	root string
	// native is dpkg's own architecture, once it is known.
	native string
	// archives is apt's download directory, once it is known.
	archives string
	lists    control.Lists
	// changed is set once the current operation has changed a package.
	changed bool
	// removed holds the packages that its removals have taken.
	removed []*control.Package
}

var (
	_ plugins.Batcher    = (*plugin)(nil)
	_ plugins.Protector  = (*plugin)(nil)
	_ plugins.Resolver   = (*plugin)(nil)
	_ plugins.Prefetcher = (*plugin)(nil)
	_ plugins.Inspector  = (*plugin)(nil)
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
	p.changed, p.removed, p.lists = false, nil, control.Lists{}
	s, err := p.openToChange(ctx, call)
	if err != nil {
		return err
	}
	s.rotateLogs()
	if call.Changes == nil || control.Installs(call.Changes) {
		s.update(ctx)
	}
	repairing, cancel := control.RepairContext(ctx)
	defer cancel()
	if err := s.repair(ctx, repairing); err != nil {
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

// Finalize removes the dependencies that nothing needs any more, and names the packages that are left broken.
func (p *plugin) Finalize(ctx context.Context, call plugins.Call) error {
	tidy := p.changed && !call.Exact && (call.Allow.Removals || len(p.removed) > 0)
	defer func() { p.changed, p.removed = false, nil }()
	s, err := p.open(ctx, call)
	if err != nil {
		return err
	}
	broken, _ := s.findBroken(ctx) // the list that follows reports an error
	for _, name := range slices.Concat(broken.halfRemoved, broken.halfInstalled, broken.unconfigured) {
		if pkg := broken.installed[name]; unfinished(pkg) {
			call.Notef("%s %s is %s: remove it, or install a version that works", name, pkg.Version, pkg.State)
		}
	}
	if !tidy {
		return nil
	}
	if s, err = p.openToChange(ctx, call); err != nil {
		return err
	}
	return s.autoremove(ctx)
}
