package opkg

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"sm-agent/internal/proc"
	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
)

const lockPoll = time.Second

// run runs opkg, again and again while another one holds the lock. Where the
// lock is depends on how opkg was built, so it cannot be watched instead.
func (p *plugin) run(ctx context.Context, c proc.Command) error {
	c.Path, c.Env = "opkg", []string{"LC_ALL=C"}
	if p.root != "" {
		options, err := rootOptions(p.root)
		if err != nil {
			return err
		}
		c.Args = append(options, c.Args...)
	}
	for {
		err := proc.Run(ctx, c)
		if exit, ok := errors.AsType[*proc.ExitError](err); !ok || !lockedOut(exit.Output) {
			return err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w: another program holds opkg's lock", context.Cause(ctx))
		case <-time.After(lockPoll):
		}
	}
}

// lockedOut reports whether opkg itself could not get its lock. If an opkg that a package's
// script has run could not, more errors follow. A lock file that cannot be created
// gives the same last line, and waiting does not fix that.
func lockedOut(stderr string) bool {
	if strings.Contains(stderr, "Could not create lock file") {
		return false
	}
	last := stderr[strings.LastIndexByte(stderr, '\n')+1:]
	return strings.Contains(last, "Could not lock ") || strings.Contains(last, "failed to capture privilege lock")
}

func rootOptions(root string) ([]string, error) {
	if _, err := os.Stat(root + "/etc/opkg"); err != nil {
		return nil, fmt.Errorf("the package root has no opkg configuration: %w", err)
	}
	options := []string{"--offline-root", root}
	// OpenWrt keeps its main file here, and does not look for it in another root.
	if _, err := os.Stat(root + "/etc/opkg.conf"); err == nil {
		options = append(options, "--conf", root+"/etc/opkg.conf")
	}
	return options, nil
}

func (p *plugin) change(ctx context.Context, call plugins.Call, args ...string) error {
	return p.run(ctx, proc.Command{Args: args, Log: call.Log})
}

// update refreshes the package lists. A failure is kept to explain a later one.
func (p *plugin) update(ctx context.Context, call plugins.Call) {
	p.updateErr = p.change(ctx, call, "update")
}

// stanzas returns the packages that "status" or "info" describes.
func (p *plugin) stanzas(ctx context.Context, call plugins.Call, command string) ([]*control.Package, error) {
	var parser control.Parser
	err := p.run(ctx, proc.Command{Args: []string{command}, Log: call.Log, Line: parser.Line, LongLines: true, ReadOnly: true})
	return parser.Packages, err
}

// installed returns the packages that are present, in whatever state, by name.
func (p *plugin) installed(ctx context.Context, call plugins.Call) (map[string]*control.Package, error) {
	all, err := p.stanzas(ctx, call, "status")
	packages := map[string]*control.Package{}
	for _, pkg := range all {
		if pkg.Present() {
			packages[pkg.Name] = pkg
		}
	}
	return packages, err
}

// isYocto distinguishes the two kinds of opkg by an option that OpenWrt's lacks.
// OpenWrt's opkg cannot choose a version from a feed either.
func isYocto(ctx context.Context) (yocto bool) {
	// Without a command, opkg prints its usage and fails.
	_ = proc.Run(ctx, proc.Command{Path: "opkg", ReadOnly: true, Line: func(line []byte) error {
		yocto = yocto || bytes.Contains(line, []byte("--no-install-recommends"))
		return nil
	}})
	return yocto
}
