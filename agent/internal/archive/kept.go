package archive

import (
	"cmp"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"sm-agent/internal/logx"
	"sm-agent/internal/text"
)

// Kept versions are given up while less than a tenth of the disk is free, or than
// this if that is less. Applications need room for their data too.
const enoughFree = 64 << 20

// retirePrevious makes the version that a committed install has replaced the kept one.
// A version that was only installed again leaves the kept one as it is.
func (j job) retirePrevious(l links) error {
	if !j.settings.KeepPrevious || !j.has(l.current) || !j.has(l.previous) || versionIn(l.previous) == versionIn(l.current) {
		return nil
	}
	if l.kept != l.current && l.kept != l.previous {
		if err := j.discard(l.kept); err != nil {
			return err
		}
	}
	return j.rename(previousLink, keptLink)
}

// giveUpKept deletes the kept version, and then its link. No version may be on trial.
func (a app) giveUpKept(l links) error {
	if l.kept != l.current {
		if err := a.discard(l.kept); err != nil {
			return err
		}
	}
	return a.unlink(keptLink)
}

// keptVersion is a version that may be given up.
type keptVersion struct {
	app
	links links
	since time.Time
}

// keptOnLocked returns the kept versions on the file system of dir, oldest first. It
// leaves out each application that has a change in progress, except the caller's own.
func (p *Plugin) keptOnLocked(dir, own string) (all []keptVersion) {
	apps, _ := p.apps() // what cannot be read cannot be given up
	for _, a := range apps {
		l, err := a.links()
		if err != nil || l.kept == "" || l.kept == l.current || l.trial != "" || l.previous != "" || a.name == p.changing && a.name != own {
			continue
		}
		if link, err := os.Lstat(a.path(keptLink)); err == nil && sameFileSystem(a.dir, dir) {
			all = append(all, keptVersion{a, l, link.ModTime()})
		}
	}
	slices.SortStableFunc(all, func(a, b keptVersion) int { return a.since.Compare(b.since) })
	// The caller's own comes first, since its install is about to replace that one.
	if i := slices.IndexFunc(all, func(k keptVersion) bool { return k.name == own }); i > 0 {
		all = slices.Concat(all[i:i+1], all[:i], all[i+1:])
	}
	return all
}

func sameFileSystem(a, b string) bool {
	var first, second syscall.Stat_t
	return cmp.Or(syscall.Stat(a, &first), syscall.Stat(b, &second)) == nil && first.Dev == second.Dev
}

// size returns the space that deleting the version frees.
func (k keptVersion) size() (total int64) {
	_ = filepath.Walk(k.path(k.links.kept), func(_ string, info fs.FileInfo, err error) error { // it returns no error
		if err != nil {
			return nil //nolint:nilerr // what cannot be read is not counted
		}
		stat := info.Sys().(*syscall.Stat_t)
		size := stat.Blocks * 512
		if !info.IsDir() && stat.Nlink > 1 {
			size /= int64(stat.Nlink)
		}
		total += size
		return nil
	})
	return total
}

// reclaimer gives up kept versions to make room in dir.
type reclaimer struct {
	plugin *Plugin
	dir    string
	// own is the application that the room is for, if any.
	own string
	log io.Writer
}

// Reclaimable implements unpack.Reclaimer.
func (r reclaimer) Reclaimable() (total int64) {
	r.plugin.mu.Lock()
	defer r.plugin.mu.Unlock()
	for _, k := range r.plugin.keptOnLocked(r.dir, r.own) {
		total += k.size()
	}
	return total
}

// Reclaim implements unpack.Reclaimer. Some file systems are slow to show freed
// space, so it is counted and not asked for.
func (r reclaimer) Reclaim(need int64) (freed int64) {
	r.plugin.mu.Lock()
	defer r.plugin.mu.Unlock()
	for _, k := range r.plugin.keptOnLocked(r.dir, r.own) {
		if freed >= need {
			break
		}
		size, what := k.size(), fmt.Sprintf("the kept version %s of %s", text.Quote(versionIn(k.links.kept)), k.name)
		if err := k.giveUpKept(k.links); err != nil {
			warn(r.log, fmt.Errorf("%s could not be deleted: %w", what, err))
			continue
		}
		freed += size
		fmt.Fprintf(r.log, "%s was deleted to make room\n", what)
		logx.Infof("%s: %s was deleted to make room", Type, what)
	}
	return freed
}

// FreeSpace gives up kept versions to free need bytes on the file system of dir, and returns
// how many it has freed. It deletes none if all would be too few. It may run beside any other call.
func (p *Plugin) FreeSpace(dir string, need int64) int64 {
	r := reclaimer{plugin: p, dir: dir, log: io.Discard}
	if r.Reclaimable() < need {
		return 0
	}
	return r.Reclaim(need)
}

// trimKept gives up kept versions if the disk is nearly full.
func (p *Plugin) trimKept(log io.Writer) {
	var stat syscall.Statfs_t
	if syscall.Statfs(p.settings.Dir, &stat) != nil {
		return
	}
	size, free := int64(stat.Blocks)*int64(stat.Frsize), int64(stat.Bavail)*int64(stat.Frsize) //nolint:unconvert // the types differ by CPU
	if need := min(size/10, enoughFree) - free; need > 0 {
		reclaimer{plugin: p, dir: p.settings.Dir, log: log}.Reclaim(need)
	}
}
