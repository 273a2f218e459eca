package opkg

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"sm-agent/internal/proc"
	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
)

const (
	lockPoll = time.Second
	maxTail  = 16 << 10
)

// run runs opkg, again and again while another one holds the lock. Where the
// lock is depends on how opkg was built, so it cannot be watched instead.
// It returns the end of the output, and whether a maintainer script has hung.
func (p *plugin) run(ctx context.Context, call plugins.Call, c proc.Command) (output string, hung bool, err error) {
	c.Path, c.Env = "opkg", []string{"LC_ALL=C"}
	if p.root != "" {
		options, err := rootOptions(p.root)
		if err != nil {
			return "", false, err
		}
		c.Args = append(options, c.Args...)
	}
	for log := c.Log; ; {
		var last tail
		c.Log = io.MultiWriter(&last, log)
		hung, err := control.RunScripts(ctx, c, scriptVariable, call.Timeout)
		if exit, ok := errors.AsType[*proc.ExitError](err); !ok || !lockedOut(exit.Output) {
			return string(last), hung, err
		}
		select {
		case <-ctx.Done():
			return "", false, fmt.Errorf("%w: another program holds opkg's lock", context.Cause(ctx))
		case <-time.After(lockPoll):
		}
	}
}

// tail keeps the last part of what is written to it. opkg prints its errors when it ends.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	*t = append((*t)[max(len(*t)-maxTail, 0):], p...)
	return len(p), nil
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

// update refreshes the package lists. A failure is kept for the change that needs them.
func (p *plugin) update(ctx context.Context, call plugins.Call) {
	p.lists = control.Lists{Sources: p.sources()}
	var output string
	output, _, p.lists.Err = p.run(ctx, call, proc.Command{Args: []string{"update"}, Log: call.Log})
	p.lists.Unreachable = unreachable(output)
}

// unreachable reports whether a failed "opkg update" shows no other cause than a download that did not work. The
// downloader may be curl, or one of several wgets, whose statuses 5, 6 and 8 mean a certificate, a login and an HTTP error.
func unreachable(output string) bool {
	output = strings.ToLower(output)
	busy := control.ContainsAny(output, "error 50", "error: 50", "http/1.1 50")
	return control.ContainsAny(output, "download", "no such file") && (busy || !strings.Contains(output, "wget returned 8")) &&
		!control.ContainsAny(output, "signature check failed", "verif", "certificate", "no space", "wget returned 5", "wget returned 6",
			"error 40", "error: 40", "http/1.1 40")
}

// stanzas returns the packages that "status" or "info" describes.
func (p *plugin) stanzas(ctx context.Context, call plugins.Call, args ...string) ([]*control.Package, error) {
	var parser control.Parser
	_, _, err := p.run(ctx, call, proc.Command{Args: args, Log: call.Log, Line: parser.Line, LongLines: true, ReadOnly: true})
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
