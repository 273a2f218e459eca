package opkg

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
	"sm-agent/proto"
)

// cacheDir returns where opkg keeps the downloads of an operation, as a path within the root.
func (p *plugin) cacheDir(call plugins.Call) string {
	return control.CacheDir(cmp.Or(p.option("cache_dir"), p.option("cache"), "/var/cache/opkg"), call.Operation)
}

// cacheOptions makes opkg download into the operation's own directory.
func (p *plugin) cacheOptions(call plugins.Call, v variant, prefetch bool) []string {
	dir := p.cacheDir(call)
	if _, err := os.Stat(p.root + dir); err != nil && !v.yocto && !prefetch && p.option("cache") == "" {
		return nil // OpenWrt's opkg keeps nothing by default
	} else if v.cacheOption == "" || control.MakeCacheDir(p.root+dir) != nil {
		return nil
	} else if !v.yocto {
		dir = p.root + dir // Yocto's adds the root itself
	}
	return []string{v.cacheOption, dir}
}

// Prefetch downloads the packages that the feeds have for the installs of all groups.
func (p *plugin) Prefetch(ctx context.Context, call plugins.Call) error {
	v := findVariant(ctx)
	if !control.Installs(call.Changes) || v.cacheOption == "" {
		return nil
	}
	installed, err := p.installed(ctx, call)
	if err != nil {
		return err
	} else if slices.ContainsFunc(slices.Collect(maps.Values(installed)), p.unfinished()) {
		return errors.New("a package is not configured, and opkg would run its script")
	}
	p.update(ctx, call)
	known, err := p.stanzas(ctx, call, "info")
	if err != nil {
		return err
	}
	var steps []step
	for _, c := range call.Changes {
		if _, valid := exactName(c.Name); valid && c.Action == proto.Install {
			if c.Version == "latest" {
				c.Version = ""
			}
			s, failure := p.resolve(ctx, call, &c, installed[c.Name], known)
			if err = cmp.Or(err, failure); failure == nil && len(s.packages) > 0 {
				steps = append(steps, s)
			}
		}
	}
	if steps == nil {
		return err
	}
	return cmp.Or(p.install(ctx, call, steps, true), err)
}

// downloadFirst fetches the installs if packages have to go before them, so that none goes for a download that then fails.
func (p *plugin) downloadFirst(ctx context.Context, call plugins.Call, steps []step, installed map[string]*control.Package) error {
	installs := slices.DeleteFunc(slices.Clone(steps), func(s step) bool { return s.Action != proto.Install || s.reinstall })
	if len(installs) == 0 || !slices.ContainsFunc(steps, func(s step) bool { return s.implied }) {
		return nil
	}
	// Without this option, opkg stops at the packages that have yet to go.
	err := p.install(ctx, call, installs, true, "--force-depends")
	if err == nil {
		return nil
	}
	// opkg also fails for a package that was broken before, and that it has tried to configure.
	broken := slices.ContainsFunc(slices.Collect(maps.Values(installed)), p.unfinished())
	if broken && ctx.Err() == nil && !control.ContainsAny(err.Error(), "_download", "Failed to download", "mismatch") {
		return nil
	}
	return fmt.Errorf("nothing was removed, since the download has failed: %w", err)
}

func (p *plugin) Release(_ context.Context, call plugins.Call) {
	_ = os.RemoveAll(p.root + p.cacheDir(call)) // MakeCacheDir bounds what is left
}
