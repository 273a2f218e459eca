package apt

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sm-agent/plugins"
	"sm-agent/plugins/internal/control"
	"sm-agent/proto"
)

// maxLog is the size at which a log of apt or dpkg is rotated. Few small devices have logrotate.
const maxLog = 1 << 20

// keptSuffix names the empty file that marks an archive in apt's shared cache as the agent's own.
const keptSuffix = ".sm-agent"

// cacheDir returns where apt keeps the downloads of this operation.
func (s *system) cacheDir(ctx context.Context) string {
	if s.archives == "" {
		s.archives = s.root + "/var/cache/apt/archives"
		if s.root == "" { // another root has no configuration
			_ = s.read(ctx, "apt-config", []string{"shell", "A", "Dir::Cache::archives/d"}, func(line []byte) error { // or the default stays
				if dir := filepath.Clean(strings.Trim(string(line), "A='")); len(dir) > 1 && filepath.IsAbs(dir) {
					s.archives = dir
				}
				return nil
			})
		}
	}
	return control.CacheDir(s.archives, s.call.Operation)
}

// useCache makes apt download into the operation's own directory.
func (s *system) useCache(ctx context.Context) {
	dir := s.cacheDir(ctx)
	// On a full disk, a removal must still work.
	if control.MakeCacheDir(dir) == nil && os.MkdirAll(dir+"/partial", 0o700) == nil {
		s.aptOptions = append(s.aptOptions, "-o", "Dir::Cache::archives="+dir+"/")
	}
}

// Prefetch downloads the packages of all groups at once. If they cannot be resolved together, it fetches those that can be alone.
func (p *plugin) Prefetch(ctx context.Context, call plugins.Call) error {
	if !control.Installs(call.Changes) {
		return nil
	}
	s, err := p.openToChange(ctx, call)
	if err != nil {
		return err
	}
	s.update(ctx)
	s.useCache(ctx)
	if err = s.download(ctx, call.Changes); err != nil && len(call.Changes) > 1 {
		for _, c := range call.Changes {
			if c.Action == proto.Install && ctx.Err() == nil {
				_ = s.download(ctx, []plugins.Change{c}) // err says why some fail
			}
		}
	}
	return err
}

func (s *system) download(ctx context.Context, changes []plugins.Change) error {
	var links control.Links
	defer links.Remove()
	t, err := s.resolve(ctx, changes, &links)
	if err != nil || len(t.plan.installs) == 0 {
		return err
	}
	return s.aptGet(ctx, append(t.args, "--download-only")...)
}

// Release keeps only the archives of packages that were cut off while being unpacked, since the repair needs them.
func (p *plugin) Release(ctx context.Context, call plugins.Call) {
	s, err := p.open(ctx, call)
	if err != nil {
		return
	}
	dir := s.cacheDir(ctx)
	if debs, _ := filepath.Glob(dir + "/*.deb"); len(debs) > 0 {
		broken, _ := s.findBroken(ctx) // if it fails, the repair fetches them again
		for _, deb := range debs {
			name, _, _ := strings.Cut(filepath.Base(deb), "_")
			if slices.ContainsFunc(broken.halfInstalled, func(n string) bool { return broken.installed[n].Name == name }) {
				s.keepArchive(deb)
			}
		}
	}
	_ = os.RemoveAll(dir) // MakeCacheDir bounds what is left
}

// keepArchive moves an archive to the shared cache, unless someone else has put one of that name there.
func (s *system) keepArchive(deb string) {
	kept := filepath.Join(s.archives, filepath.Base(deb))
	_, missing := os.Lstat(kept)
	_, unmarked := os.Lstat(kept + keptSuffix)
	if (missing != nil || unmarked == nil) && os.Rename(deb, kept) == nil { // or else the repair fetches it again
		_ = os.WriteFile(kept+keptSuffix, nil, 0o644) // or else it is never deleted
	}
}

// dropArchives deletes what Release has kept for a repair.
func (s *system) dropArchives(packages []string) {
	for _, name := range packages {
		name, _, _ = strings.Cut(name, ":")
		marks, _ := filepath.Glob(s.archives + "/" + name + "_*.deb" + keptSuffix) // a name is not a pattern
		for _, mark := range marks {
			_ = os.Remove(strings.TrimSuffix(mark, keptSuffix)) // both only take space
			_ = os.Remove(mark)
		}
	}
}

// rotateLogs keeps one older part of each log that has grown large.
func (s *system) rotateLogs() {
	for _, log := range []string{"/var/log/dpkg.log", "/var/log/apt/history.log", "/var/log/apt/term.log"} {
		if info, err := os.Lstat(s.root + log); err == nil && info.Size() > maxLog {
			_ = os.Rename(s.root+log, s.root+log+".old") // the next operation tries again
		}
	}
}
