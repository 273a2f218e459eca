// Package opkg is the built-in plugin for .ipk packages. It drives Yocto's opkg
// or OpenWrt's fork of it, on this system or on another root.
package opkg

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"os/exec"
	"slices"

	"sm-agent/internal/proc"
	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
)

type plugin struct {
	// root is empty for this system.
	root  string
	lists control.Lists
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

// Present reports whether opkg is on PATH.
func Present() bool {
	_, err := exec.LookPath("opkg")
	return err == nil
}

func (*plugin) Type() string { return "opkg" }

func (*plugin) ListName(_ context.Context, name string) string { return name }

func (*plugin) SameVersion(a, b string) bool { return control.SameVersion(a, b) }

// List leaves out a package whose install has not finished, or a sync would take it for its goal.
func (p *plugin) List(ctx context.Context, call plugins.Call, add func(name, version []byte) error) error {
	unfinished := p.unfinishedPackages(ctx, call)
	_, _, err := p.run(ctx, call, proc.Command{Args: []string{"list-installed"}, ReadOnly: true, Log: call.Log, Line: func(line []byte) error {
		// A line is "name - version", perhaps with " - description". Notices and
		// the further lines of a description have a space too early.
		name, rest, ok := bytes.Cut(line, []byte(" - "))
		if !ok || len(name) == 0 || bytes.IndexByte(name, ' ') >= 0 || unfinished[string(name)] != nil {
			return nil
		}
		version, _, _ := bytes.Cut(rest, []byte{' '})
		return add(name, version)
	}})
	return err
}

// unfinishedPackages holds only those in memory. If opkg fails, there are none, and the list reports that.
func (p *plugin) unfinishedPackages(ctx context.Context, call plugins.Call) map[string]*control.Package {
	var parser control.Parser
	packages, unfinished := map[string]*control.Package{}, p.unfinished()
	_, _, _ = p.run(ctx, call, proc.Command{Args: []string{"status"}, ReadOnly: true, LongLines: true, Log: call.Log, Line: func(line []byte) error {
		_ = parser.Line(line) // it does not fail
		if bytes.HasPrefix(line, []byte("Status:")) && len(parser.Packages) > 0 {
			if pkg := parser.Packages[0]; pkg.Present() && unfinished(pkg) {
				packages[pkg.Name] = pkg
			}
			parser = control.Parser{}
		}
		return nil
	}})
	return packages
}

// Prepare refreshes the lists and configures what an interrupted run unpacked.
// Either may fail: the request can be the file or removal that fixes the device.
func (p *plugin) Prepare(ctx context.Context, call plugins.Call) error {
	if p.lists = (control.Lists{}); call.Changes == nil || control.Installs(call.Changes) {
		p.update(ctx, call)
	}
	installed, err := p.installed(ctx, call)
	if err != nil || !p.runsScripts() {
		return err
	}
	if err := p.repair(ctx, call, installed); err != nil {
		fmt.Fprintf(call.Log, "the repair is incomplete: %v\n", err)
	}
	return context.Cause(ctx)
}

func (p *plugin) Apply(ctx context.Context, call plugins.Call, change plugins.Change) error {
	return p.ApplyAll(ctx, call, []plugins.Change{change})
}

// Finalize names the packages that are left broken. opkg has no command to remove unused ones.
func (p *plugin) Finalize(ctx context.Context, call plugins.Call) error {
	broken := p.unfinishedPackages(ctx, call)
	for _, name := range slices.Sorted(maps.Keys(broken)) {
		call.Notef("%s %s is only %s: remove it, or install a version that works", name, broken[name].Version, broken[name].State)
	}
	return nil
}
