// Package opkg is the built-in plugin for .ipk packages. It drives Yocto's opkg
// or OpenWrt's fork of it, on this system or on another root.
package opkg

import (
	"bytes"
	"context"
	"fmt"
	"os/exec"

	"sm-agent/internal/proc"
	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
)

type plugin struct {
	// root is empty for this system.
	root string
	// updateErr is why the package lists could not be refreshed.
	updateErr error
}

var (
	_ plugins.Batcher   = (*plugin)(nil)
	_ plugins.Protector = (*plugin)(nil)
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

func (p *plugin) List(ctx context.Context, call plugins.Call, add func(name, version []byte) error) error {
	return p.run(ctx, proc.Command{Args: []string{"list-installed"}, ReadOnly: true, Log: call.Log, Line: func(line []byte) error {
		// A line is "name - version", perhaps with " - description". Notices and
		// the further lines of a description have a space too early.
		name, rest, ok := bytes.Cut(line, []byte(" - "))
		if !ok || len(name) == 0 || bytes.IndexByte(name, ' ') >= 0 {
			return nil
		}
		version, _, _ := bytes.Cut(rest, []byte{' '})
		return add(name, version)
	}})
}

// Prepare refreshes the lists and configures what an interrupted run unpacked.
// Either may fail: the request can be the file or removal that fixes the device.
func (p *plugin) Prepare(ctx context.Context, call plugins.Call) error {
	p.update(ctx, call)
	installed, err := p.installed(ctx, call)
	if err != nil || p.root != "" { // another root is configured when it boots
		return err
	}
	for _, pkg := range installed {
		if pkg.State == "unpacked" {
			if err := p.change(ctx, call, "configure"); err != nil {
				fmt.Fprintf(call.Log, "the repair is incomplete: %v\n", err)
			}
			break
		}
	}
	return context.Cause(ctx)
}

func (p *plugin) Apply(ctx context.Context, call plugins.Call, change plugins.Change) error {
	return p.ApplyAll(ctx, call, []plugins.Change{change})
}

// Finalize has nothing to do: opkg has no command to remove unused packages.
func (*plugin) Finalize(context.Context, plugins.Call) error { return nil }
